from functools import partial
from typing import Any, Self

import numpy as np

from skot._progress import reports_fit, reports_progress
from skot._typing import Array, Metric
from skot._validation import check_number, check_option
from skot.estimators.distributions.base import CollectionTransformer, DistanceEstimator
from skot.measures.collection import Collection
from skot.metrics.distances.base import Distance
from skot.metrics.pairwise import kernels
from skot.metrics.pairwise.kernels import CORRECTIONS
from skot.metrics.pairwise.matrix import distance_matrix


class WassersteinKernel(CollectionTransformer, DistanceEstimator):
    """Turn distributions into kernel values against the training set, for `kernel="precomputed"`.

    The kernel is `exp(-gamma * distance**2)`. The exponent is `p` where that is less than 2, and 1 for
    "sinkhorn", "kl", "chi2" and "total_variation", which are not roots.

    It is positive definite for "sliced" with `p <= 2`, "linear", "energy", "mmd", "hellinger",
    "jensen_shannon" and "total_variation", and for "wasserstein" on a line. Elsewhere it need not be (Peyré
    and Cuturi, *Computational Optimal Transport*, 8.3): set `correction` if the next step relies on it.

    Parameters
    ----------
    distance : str, default="sliced"
        Any that `skot.metrics.pairwise_distances` knows.
    support : array-like of shape (n_bins, d), Grid or matrix, default=None
        Where the bins of histograms are, as in `WassersteinDistances`.
    gamma : float, default=None
        None chooses it from the data and `bandwidth`.
    bandwidth : float, default=1.0
        Without units: the kernel falls to 1/e at this multiple of the median distance, which is taken
        among at most 64 training samples. One grid fits every data set.
    correction : {"clip", "flip"}, default=None
        Set the training matrix's negative eigenvalues to 0, or to their absolute values. New rows go
        through the same linear map, so that `transform` of the training set gives the corrected matrix.
    p, metric, reg, epsilon, n_projections, distance_params, n_jobs, random_state, verbose
        As in `WassersteinDistances`.

    Attributes
    ----------
    gamma_ : float
    n_samples_fit_ : int
    n_iter_ : int
        Always 1.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_bins,)
        For histograms only.

    Examples
    --------
    >>> from skot import WassersteinKernel
    >>> WassersteinKernel().fit_transform([[1, 0, 0], [0, 0, 1]]).round(3)
    array([[1.   , 0.368],
           [0.368, 1.   ]])
    """

    def __init__(
        self,
        distance: str = "sliced",
        support: Any = None,
        gamma: float | None = None,
        *,
        bandwidth: float = 1.0,
        correction: str | None = None,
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
        self.gamma = gamma
        self.bandwidth = bandwidth
        self.correction = correction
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
        """Keep the training distributions, and settle `gamma_` and the correction. `y` is ignored."""
        self._fit(X, wants_matrix=False)
        return self

    @reports_progress
    def transform(self, X: Any) -> Array:
        """Return the kernel values of each distribution, as (n_samples, n_samples_fit)."""
        samples = self._prepared_new(X)
        kernel = self._uncorrected(self._distance, samples, self._kept)
        return kernels.corrected(kernel, self._negative, self._removals).astype(samples.dtype, copy=False)

    @reports_fit
    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Fit, and return the kernel matrix of `X`, with each pair computed once."""
        kernel = kernels.corrected(self._fit(X, wants_matrix=True), self._negative, self._removals)
        kernel = (kernel + kernel.T) / 2 if self._negative.size else kernel
        return kernel.astype(self._kept.dtype, copy=False)

    def _fit(self, X: Any, wants_matrix: bool) -> Array:
        check_option(self.correction, "correction", CORRECTIONS)
        bandwidth = check_number(self.bandwidth, "bandwidth", positive=True)
        gamma = None if self.gamma is None else check_number(self.gamma, "gamma", positive=True)
        distance, samples = self._fit_distance(X)
        exponent = distance.kernel_exponent
        typical = partial(kernels.typical_distance, distance, samples, self.n_jobs)
        self.gamma_ = gamma or (bandwidth * typical()) ** -exponent
        self._removals = CORRECTIONS[self.correction]
        nothing = np.empty((len(samples), 0))
        kernel = self._uncorrected(distance, samples, samples) if wants_matrix or self._removals else nothing
        self._negative = kernels.negative_directions(kernel) if self._removals else nothing
        self.n_samples_fit_ = self._n_features_out = len(samples)
        self.n_iter_ = 1
        return kernel

    def _uncorrected(self, distance: Distance, X: Collection, Y: Collection) -> Array:
        distances = distance_matrix(distance, X, Y, self.n_jobs, np.float64 if self._removals else X.dtype)
        return kernels.exponentiate(distances, self.gamma_, distance.kernel_exponent)
