from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin
from sklearn.utils import Tags

from skot._progress import reports_fit
from skot._scaling import safe_unit
from skot._typing import Array, ArrayLike, Metric
from skot._validation import check_count, check_number, check_option, generator
from skot._warnings import warn, warn_unconverged
from skot.backends.jobs import map_chunks
from skot.estimators.cells.base import CellEstimator
from skot.estimators.cells.checks import check_sites, check_sizes
from skot.estimators.common.checks import check_sample_weight
from skot.solvers.linear.exact.bounded import Bounds
from skot.solvers.semidiscrete.lloyd import BalancedLloyd, Clustering
from skot.solvers.semidiscrete.partition import SiteCost, assign
from skot.solvers.semidiscrete.whole_rows import Sample


class BalancedKMeans(ClassNamePrefixFeaturesOutMixin, ClusterMixin, CellEstimator):
    """K-means whose clusters have set sizes, or sizes between bounds.

    Each Lloyd step assigns the rows by exact transport to the centres. New rows fall into the Laguerre cells
    of the last step, so they keep the same proportions if they resemble the training rows. A size is a number
    of rows, or with `sample_weight` their total weight.

    Parameters
    ----------
    n_clusters : int, default=8
    capacities : array-like of shape (n_clusters,), default=None
        The clusters' sizes or shares; equal by default. They are scaled to the number of rows, and rounded
        to whole rows by largest remainder.
    min_size, max_size : float or array-like of shape (n_clusters,), default=None
        Bounds on the sizes, in place of `capacities`. Given one, the other is a single row, or all rows.
    metric : str or callable, default="sqeuclidean"
        The cost from a row to its centre, as in `skot.geometry.PointCloud`. "haversine" takes latitude and
        longitude in radians. Centres are means under the default, mean directions under "cosine", and
        geometric medians under "euclidean" and "haversine". Under any other metric, each step takes the best
        of a cluster's mean, its median and a few of its rows.
    metric_params : dict, default=None
        Keyword arguments of the metric.
    init : "k-means" or array-like of shape (n_clusters, n_features), default="k-means"
        The first centres: those of a rough k-means, the most popular of which get the largest sizes.
    n_init : int, default=1
        The number of runs from different seeds, of which the best is kept.
    max_iter : int, default=300
    tol : float, default=1e-5
        Stop when a step lowers the inertia by less than this share.
    n_jobs : int, default=None
        The number of joblib workers among which the runs are shared.
    random_state : int, RandomState or None, default=0
    verbose : bool, default=False

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
    labels_ : ndarray of shape (n_samples,)
        `predict` agrees, except where equal rows had to be parted, or light rows sent across a border to
        keep the weights within tight bounds.
    cluster_sizes_ : ndarray of shape (n_clusters,)
        Those of `labels_`. With `sample_weight`, they meet `capacities` to within the heaviest row, and
        `fit` warns if it finds no way for whole rows to keep to the bounds.
    potentials_ : ndarray of shape (n_clusters,)
    inertia_ : float
        The weighted sum of the costs from the rows to their centres.
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    Examples
    --------
    >>> from skot import BalancedKMeans
    >>> BalancedKMeans(2, init=[[0], [9]]).fit_predict([[0], [1], [2], [9]])
    array([0, 0, 1, 1])
    >>> X = [[0], [1], [2], [3], [4], [5], [50], [51], [52], [53]]
    >>> sorted(BalancedKMeans(2, min_size=3, max_size=7).fit(X).cluster_sizes_.tolist())
    [4, 6]
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        capacities: ArrayLike = None,
        min_size: ArrayLike = None,
        max_size: ArrayLike = None,
        metric: Metric = "sqeuclidean",
        metric_params: dict[str, Any] | None = None,
        init: ArrayLike = "k-means",
        n_init: int = 1,
        max_iter: int = 300,
        tol: float = 1e-5,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.capacities = capacities
        self.min_size = min_size
        self.max_size = max_size
        self.metric = metric
        self.metric_params = metric_params
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]  # ClusterMixin clears them.
        return tags

    @reports_fit
    def fit(self, X: ArrayLike, y: ArrayLike = None, sample_weight: ArrayLike = None) -> Self:
        """Cluster the rows, each of which counts as its `sample_weight`. `y` is ignored."""
        rows = self._check_input(X, reset=True).astype(np.float64)
        weights = check_sample_weight(sample_weight, rows)
        k = check_count(self.n_clusters, "n_clusters")
        max_iter = check_count(self.max_iter, "max_iter")
        tol = check_number(self.tol, "tol")
        is_kept = weights > 0
        lower, upper = check_sizes(self.capacities, self.min_size, self.max_size, k, weights[is_kept])
        centres = self._given_centres(k)
        self._settle_metric(rows[is_kept])
        unit = safe_unit(weights)
        sample = Sample.of(rows[is_kept], weights[is_kept] / unit)
        is_bounded = self.min_size is not None or self.max_size is not None
        lloyd = BalancedLloyd(
            sample, self._cost, Bounds(lower / unit, upper / unit), is_bounded, max_iter, tol
        )
        seeds = generator(self.random_state).integers(2**31, size=check_count(self.n_init, "n_init"))
        seeds = seeds[: None if centres is None else 1].tolist()
        runs = map_chunks(partial(lloyd.run, centres), seeds, self.n_jobs, "starts", nogil=False)
        best = min(runs, key=lambda run: (run.excess, run.inertia))
        _warn_if_short(best, unit)
        self.cluster_centers_, self.potentials_ = best.centres, best.potentials
        self.labels_ = np.empty(len(rows), np.int64)
        self.labels_[is_kept] = best.labels
        if not is_kept.all():
            self.labels_[~is_kept] = self._cells_of(rows[~is_kept])
        self.cluster_sizes_ = np.bincount(self.labels_, None if sample_weight is None else weights, k)
        if not is_bounded and not self.cluster_sizes_.all():
            warn(
                f"Cluster {self.cluster_sizes_.argmin()} is empty, because a row weighs more than its "
                "share. Use fewer clusters, or repeat that row with a part of its weight."
            )
        self.inertia_ = best.inertia * unit
        self._n_features_out = k
        self.n_iter_ = best.n_iter
        return self

    def _given_centres(self, count: int) -> Array | None:
        if isinstance(self.init, str):
            check_option(self.init, "Unless it is an array, init", ("k-means",))
            return None
        names = getattr(self, "feature_names_in_", None)
        centres = check_sites(self.init, "init", names, self.n_features_in_)
        if len(centres) != count:
            raise ValueError(f"init has {len(centres)} rows, but n_clusters is {count}.")
        return centres

    def _cells_of(self, rows: Array) -> Array:
        return assign(rows, self.cluster_centers_, self.potentials_, self._cost)

    def predict(self, X: ArrayLike) -> Array:
        """Return each row's cell, which need not be that of the nearest centre."""
        return self._cells_of(self._check_input(X))

    def transform(self, X: ArrayLike) -> Array:
        """Return the distances to the centres: Euclidean ones by default, and else the `metric`."""
        rows = self._check_input(X)
        distance = SiteCost("euclidean") if self._cost.is_squared else self._cost
        return distance.cloud(rows, self.cluster_centers_).matrix().astype(rows.dtype, copy=False)

    def score(self, X: ArrayLike, y: ArrayLike = None, sample_weight: ArrayLike = None) -> float:
        """Return minus the weighted sum of the costs from the rows to the centres of their cells."""
        rows = self._check_input(X)
        cloud = self._cost.cloud(rows, self.cluster_centers_)
        costs = cloud.pair_costs(np.arange(len(rows)), self._cells_of(rows))
        return -float(check_sample_weight(sample_weight, rows) @ costs)


def _warn_if_short(best: Clustering, unit: float) -> None:
    if not best.converged:
        warn_unconverged(
            f"BalancedKMeans was still improving after max_iter={best.n_iter} steps. The sizes are met."
        )
    if best.excess:
        warn_unconverged(
            f"The clusters pass their bounds by a weight of {best.excess * unit:.3g} in all, because a row "
            "cannot be split. Widen the bounds by the heaviest row's weight, or raise n_init."
        )
    if best.n_strays:
        warn(
            f"predict will differ from labels_ on {best.n_strays} of the rows, which are tied between "
            "clusters to within rounding. labels_ has the right sizes."
        )
