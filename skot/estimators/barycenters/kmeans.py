from typing import Any, Self

import numpy as np
from sklearn.utils import Tags, check_random_state

from skot._progress import reports_fit, reports_progress
from skot._typing import Array, ArrayLike, Metric
from skot._validation import check_count, check_option
from skot._warnings import warn_unconverged
from skot.estimators.barycenters.base import CentresEstimator, distance_of, nearest_centres
from skot.estimators.distributions.base import CollectionTransformer
from skot.metrics.distances.gromov import Gromov
from skot.metrics.pairwise.matrix import distance_matrix
from skot.solvers.barycenter.kmeans import Lloyd


class WassersteinKMeans(CollectionTransformer, CentresEstimator):
    """Cluster distributions around barycenters, under the exact W2 or Gromov-Wasserstein distance.

    Seeds are drawn by k-means++. No cluster is empty: a centre that loses all its samples moves onto the
    sample that is served worst.

    Parameters
    ----------
    n_clusters : int, default=8
    distance : {"wasserstein", "gromov"}, default="wasserstein"
        "gromov" also takes `Graph` objects, and its centres are those of `GromovWassersteinBarycenter`.
    support, n_support, reg, epsilon, debias
        As in `WassersteinBarycenter`. All centres share one epsilon; "gromov" has none.
    metric : str or callable, default=None
        As in those barycenters, whose default None stands for.
    alpha : float, default=0.5
        For graphs with features, the weight of the structure.
    n_init : int, default=1
        The number of runs from different seeds, of which the best is kept.
    max_iter : int, default=100
        Iterations of one run. It ends sooner when the labels repeat.
    tol : float, default=1e-3
        That of the barycenters.
    n_jobs : int, default=None
    random_state : int, RandomState or None, default=0
    verbose : bool, default=False

    Attributes
    ----------
    cluster_centers_ : list of Measure or Graph
    labels_ : ndarray of shape (n_samples,)
    inertia_ : float
        The weighted sum of the transport costs, which are squared distances, to the nearest centres.
    solver_ : str
    epsilon_ : float
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_bins,)
        For histograms only.

    Examples
    --------
    >>> import numpy as np
    >>> from skot import WassersteinKMeans
    >>> clusters = WassersteinKMeans(2).fit(np.eye(9)[[0, 2, 6, 8]])
    >>> sorted(int(centre.weights.argmax()) for centre in clusters.cluster_centers_), clusters.inertia_
    ([1, 7], 4.0)
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        distance: str = "wasserstein",
        support: Any = None,
        n_support: int | None = None,
        reg: float | None = None,
        epsilon: float | None = None,
        debias: bool | str = "auto",
        metric: Metric | None = None,
        alpha: float = 0.5,
        n_init: int = 1,
        max_iter: int = 100,
        tol: float = 1e-3,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.distance = distance
        self.support = support
        self.n_support = n_support
        self.reg = reg
        self.epsilon = epsilon
        self.debias = debias
        self.metric = metric
        self.alpha = alpha
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        # ClusterMixin would promise to cluster standardised rows, whose negative values are no histograms.
        tags = super().__sklearn_tags__()
        tags.estimator_type = "clusterer"
        return tags

    def _gromov(self) -> Gromov | None:
        check_option(self.distance, "distance", ("wasserstein", "gromov"))
        if self.distance != "gromov":
            return None
        if self.reg or self.epsilon:
            raise ValueError("distance='gromov' takes no reg or epsilon here.")
        return Gromov(self.metric or "euclidean", alpha=self.alpha, random_state=self.random_state)

    @reports_fit
    def fit(self, X: Any, y: Any = None, sample_weight: ArrayLike = None) -> Self:
        """Cluster a table of histograms, or a list of clouds or graphs. `y` is ignored."""
        k, n_init, max_iter = (
            check_count(getattr(self, name), name) for name in ("n_clusters", "n_init", "max_iter")
        )
        samples, weights = self._check_weighted(X, sample_weight)
        order = samples.representatives(len(samples))  # The result then does not depend on the given order.
        order = order[weights[order] > 0]
        if len(order) < k:
            raise ValueError(f"n_samples={len(order)} with positive weight is fewer than n_clusters={k}.")
        method = self._method(samples, weights, max_iter=None, metric=self.metric or "sqeuclidean")
        distance = distance_of(method, samples)
        kept = samples.take(order)
        lloyd = Lloyd(
            kept,
            weights[order],
            method,
            costs_to=lambda others: distance_matrix(distance, kept, others, self.n_jobs, float) ** distance.p,
            nearest_of=lambda centres: nearest_centres(distance, kept, centres, self.n_jobs),
        )
        rng = check_random_state(self.random_state)
        runs = (lloyd.run(k, max_iter, rng) for _ in range(n_init))
        best = min(runs, key=lambda run: lloyd.weights @ run.costs)
        if not best.is_settled:
            warn_unconverged(f"The labels were still changing after {max_iter} iterations. Raise max_iter.")
        if len(set(map(id, best.centres))) < k:
            message = f"X has fewer than {k} distinct samples, so some centres are equal. Lower n_clusters."
            warn_unconverged(message)
        self.cluster_centers_ = self._keep_centres(best.centres, method, samples)
        self.labels_ = np.empty(len(samples), np.int64)
        self.labels_[order] = best.labels
        if not weights.all():
            self.labels_[weights == 0] = self._nearest(samples.take(np.flatnonzero(weights == 0)))[1]
        self.inertia_ = float(lloyd.weights @ best.costs)
        self._n_features_out = k
        self.n_iter_ = best.n_iter
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: ArrayLike = None) -> Array:
        """Fit, and return `labels_`."""
        return self.fit(X, sample_weight=sample_weight).labels_

    @reports_progress
    def predict(self, X: Any) -> Array:
        """Return the position of each sample's nearest centre."""
        return self._nearest(self._check_new(X, self._reader))[1]

    @reports_progress
    def transform(self, X: Any) -> Array:
        """Return the distances to the centres, as (n_samples, n_clusters)."""
        return self._distances(X)

    def score(self, X: Any, y: Any = None, sample_weight: ArrayLike = None) -> float:
        """Return minus the inertia of `X`."""
        return -self._total_cost(X, sample_weight)
