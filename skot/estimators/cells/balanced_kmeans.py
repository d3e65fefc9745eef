from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin
from sklearn.utils import Tags

from skot._progress import reports_fit
from skot._typing import Array, ArrayLike
from skot._validation import check_count, check_number, check_option, generator
from skot._warnings import warn, warn_unconverged
from skot.backends.jobs import map_chunks
from skot.estimators.cells.base import CellEstimator
from skot.estimators.cells.checks import check_capacities, check_sites
from skot.geometry import PointCloud
from skot.solvers.semidiscrete.lloyd import Clustering, balanced_lloyd, choose_sites, match_sizes, whole_sizes
from skot.solvers.semidiscrete.partition import assign


class BalancedKMeans(ClassNamePrefixFeaturesOutMixin, ClusterMixin, CellEstimator):
    """K-means whose clusters have set sizes.

    Each Lloyd step assigns the rows by exact transport to the centres. New rows fall into the Laguerre cells
    of the last step, so they keep the same proportions if they resemble the training rows.

    Parameters
    ----------
    n_clusters : int, default=8
    capacities : array-like of shape (n_clusters,), default=None
        The clusters' sizes or shares; equal by default. They are scaled to the number of rows, and rounded
        to whole rows by largest remainder.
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
        They meet `cluster_sizes_` exactly. `predict` agrees, except where equal rows had to be parted.
    cluster_sizes_, potentials_ : ndarray of shape (n_clusters,)
    inertia_ : float
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    Examples
    --------
    >>> from skot import BalancedKMeans
    >>> BalancedKMeans(2, init=[[0], [9]]).fit_predict([[0], [1], [2], [9]])
    array([0, 0, 1, 1])
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        capacities: ArrayLike = None,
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
    def fit(self, X: ArrayLike, y: ArrayLike = None) -> Self:
        """Cluster the rows. `y` is ignored."""
        rows = self._check_input(X, reset=True)
        k = check_count(self.n_clusters, "n_clusters")
        max_iter = check_count(self.max_iter, "max_iter")
        tol = check_number(self.tol, "tol")
        sizes = whole_sizes(check_capacities(self.capacities, k), len(rows))
        if not sizes.all():
            raise ValueError(f"With n_samples={len(rows)}, cluster {sizes.argmin()} of {k} would be empty.")
        centres = self._given_centres(k)
        seeds = generator(self.random_state).integers(2**31, size=check_count(self.n_init, "n_init"))
        task = partial(_cluster, rows.astype(np.float64), centres, sizes, max_iter, tol)
        seeds = seeds[: None if centres is None else 1].tolist()
        runs = map_chunks(task, seeds, self.n_jobs, "starts", nogil=False)
        best = min(runs, key=lambda run: run.inertia)
        if not best.converged:
            warn_unconverged(
                f"BalancedKMeans was still improving after max_iter={max_iter} steps. The sizes are met."
            )
        if best.n_strays:
            warn(
                f"predict will differ from labels_ on {best.n_strays} of the rows, which are tied between "
                "clusters to within rounding. labels_ has the right sizes."
            )
        self.cluster_centers_, self.labels_, self.potentials_, self.inertia_, self.n_iter_ = best[:5]
        self.cluster_sizes_, self._n_features_out = sizes, k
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

    def predict(self, X: ArrayLike) -> Array:
        """Return each row's cell, which need not be that of the nearest centre."""
        return assign(self._check_input(X), self.cluster_centers_, self.potentials_)

    def transform(self, X: ArrayLike) -> Array:
        """Return the distances to the centres."""
        rows = self._check_input(X)
        return PointCloud(rows, self.cluster_centers_, "euclidean").matrix().astype(rows.dtype, copy=False)

    def score(self, X: ArrayLike, y: ArrayLike = None) -> float:
        """Return minus the sum of the squared distances from the rows to the centres of their cells."""
        rows = self._check_input(X)
        centres = self.cluster_centers_[assign(rows, self.cluster_centers_, self.potentials_)]
        return -float(np.sum((rows - centres) ** 2))


def _cluster(
    rows: Array, centres: Array | None, sizes: Array, max_iter: int, tol: float, seed: int
) -> Clustering:
    if centres is None:
        centres = match_sizes(rows, choose_sites(rows, np.ones(len(rows)), len(sizes), seed), sizes)
    return balanced_lloyd(rows, centres, sizes, max_iter, tol)
