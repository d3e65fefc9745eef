from typing import Any, Self

from sklearn.base import clone

from skot._progress import reports_fit, reports_progress
from skot._scaling import power_mean
from skot._typing import Array, Metric
from skot.estimators.distributions.base import CollectionTransformer, DistanceEstimator
from skot.measures.images import channels_of
from skot.metrics.pairwise.matrix import distance_matrix


class WassersteinDistances(CollectionTransformer, DistanceEstimator):
    """Turn distributions into their distances to the training set, for `metric="precomputed"`.

    `X` is a table with one histogram a row, or a list of point clouds or `Measure` objects. Colour images
    on a `Grid` are compared channel by channel, as in `skot.metrics.pairwise_distances`.

    Parameters
    ----------
    distance : str, default="wasserstein"
        Any that `skot.metrics.pairwise_distances` knows.
    support : array-like of shape (n_bins, d), Grid or matrix, default=None
        Where the bins of histograms are. None is 0, 1, 2, ... on a line. With `metric="precomputed"`, the
        ground distances between them.
    p : float, default=2
        The order of "wasserstein" and the sliced distances.
    metric : str or callable, default=None
        The ground metric. None is the default of the distance's function.
    reg : float, default=None
    epsilon : float, default=None
        The regularisation of "sinkhorn"; a `reg` of None is 0.1. `fit` fixes one epsilon for all pairs.
    n_projections : int, default=50
        The number of directions of the sliced distances.
    distance_params : dict, default=None
        Further keyword arguments of the distance's function, such as `period`.
    n_jobs : int, default=None
        joblib workers. Without any, the compiled distances still use all cores.
    random_state : int, RandomState or None, default=0
        Draws the directions, or the reference of "linear", at `fit`.
    verbose : bool, default=False
        Print the progress.

    Attributes
    ----------
    n_samples_fit_ : int
    n_iter_ : int
        Always 1.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_bins,)
        For histograms only.

    Examples
    --------
    >>> from skot import WassersteinDistances
    >>> WassersteinDistances().fit([[1, 0, 0], [0, 0, 1]]).transform([[0, 0, 7]])
    array([[2., 0.]])
    """

    def __init__(
        self,
        distance: str = "wasserstein",
        support: Any = None,
        *,
        p: float = 2,
        metric: Metric | None = None,
        reg: float | None = None,
        epsilon: float | None = None,
        n_projections: int = 50,
        distance_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.distance = distance
        self.support = support
        self.p = p
        self.metric = metric
        self.reg = reg
        self.epsilon = epsilon
        self.n_projections = n_projections
        self.distance_params = distance_params
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @reports_fit
    def fit(self, X: Any, y: Any = None) -> Self:
        """Keep the training distributions. `y` is ignored."""
        if (channels := channels_of(X, "X", self.support)) is not None:
            fitted = [clone(self).set_output(transform="default").fit(channel) for channel in channels]
            self._keep_channels(fitted)
            self.n_samples_fit_ = self._n_features_out
            return self
        self.n_samples_fit_ = self._n_features_out = len(self._fit_distance(X)[1])
        self.n_iter_ = 1
        return self

    @reports_progress
    def transform(self, X: Any) -> Array:
        """Return the distances from each distribution, as (n_samples, n_samples_fit)."""
        if self._channels is not None:
            return self._pooled([fitted.transform(channel) for fitted, channel in self._by_channel(X)])
        samples = self._prepared_new(X)
        return distance_matrix(self._distance, samples, self._kept, self.n_jobs, samples.dtype)

    @reports_fit
    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Fit, and return the distances within `X`, each computed once."""
        return self.fit(X)._within()

    def _pooled(self, matrices: list[Array]) -> Array:
        return power_mean(matrices, self._channels[0]._distance.channel_power)

    def _within(self) -> Array:
        if self._channels is not None:
            return self._pooled([fitted._within() for fitted in self._channels])
        samples = self._kept
        return distance_matrix(self._distance, samples, samples, self.n_jobs, samples.dtype)
