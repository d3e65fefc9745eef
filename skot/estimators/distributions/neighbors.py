from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn import get_config

from skot._progress import reports_fit, reports_progress
from skot._typing import Array, Metric
from skot._validation import check_count, check_option
from skot.estimators.distributions.base import CollectionTransformer, DistanceEstimator
from skot.measures.collection import Collection
from skot.metrics.pairwise.neighbors import nearest_samples, search_index


class WassersteinKNeighborsTransformer(CollectionTransformer, DistanceEstimator):
    """Turn distributions into the sparse graph of their nearest training samples.

    The graph is that of `KNeighborsTransformer`, for any estimator with `metric="precomputed"`. The
    neighbours are exact, and ties go to the earlier sample. Under "wasserstein", lower bounds spare most of
    the solves. Word counts with word vectors as `support`, and `p=1`, give the word mover's distance.

    Parameters
    ----------
    n_neighbors : int, default=5
        In "distance" mode one more is found, because a training sample is its own neighbour.
    support : array-like of shape (n_bins, d), Grid or matrix, default=None
        Where the bins of histograms are, as in `WassersteinDistances`.
    mode : {"distance", "connectivity"}, default="distance"
        Whether the graph holds distances or ones.
    distance, p, metric, reg, epsilon, n_projections, distance_params, n_jobs, random_state, verbose
        As in `WassersteinDistances`.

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
    >>> from skot import WassersteinKNeighborsTransformer
    >>> search = WassersteinKNeighborsTransformer(2).fit([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0]])
    >>> search.kneighbors([[0, 0, 0, 1]])
    (array([[1., 2.]]), array([[2, 1]]))
    """

    def __init__(
        self,
        n_neighbors: int = 5,
        support: Any = None,
        *,
        mode: str = "distance",
        distance: str = "wasserstein",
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
        self.n_neighbors = n_neighbors
        self.support = support
        self.mode = mode
        self.distance = distance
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
        check_count(self.n_neighbors, "n_neighbors")
        check_option(self.mode, "mode", ("distance", "connectivity"))
        distance, samples = self._fit_distance(X)
        self._index = search_index(distance, samples)
        self.n_samples_fit_ = self._n_features_out = len(samples)
        self.n_iter_ = 1
        return self

    @cached_property
    def _index(self) -> Array | None:
        """Rebuilt after unpickling, so that stored estimators do not depend on its layout."""
        return search_index(self._distance, self._kept)

    @reports_progress
    def transform(self, X: Any) -> Any:
        """Return the graph, as a CSR matrix of shape (n_samples, n_samples_fit)."""
        return self._graph(self._prepared_new(X))

    @reports_fit
    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit, and return the graph within `X`."""
        return self._graph(self.fit(X)._kept)

    @reports_progress
    def kneighbors(self, X: Any = None, n_neighbors: int | None = None) -> tuple[Array, Array]:
        """Return the distances and positions of the nearest training samples, the nearest first.

        Without `X`, they are those of each training sample, itself left out.
        """
        k = check_count(self.n_neighbors if n_neighbors is None else n_neighbors, "n_neighbors")
        if X is not None:
            return self._nearest(self._prepared_new(X), k)
        distances, positions = self._nearest(None, k + 1)
        is_self = positions == np.arange(len(positions))[:, None]
        is_self[:, -1] |= ~is_self.any(axis=1)  # Duplicates can crowd a sample out.
        return distances[~is_self].reshape(-1, k), positions[~is_self].reshape(-1, k)

    def _nearest(self, samples: Collection | None, k: int) -> tuple[Array, Array]:
        distance, training = self._distance, self._kept
        samples = training if samples is None else samples
        if k > len(training):
            raise ValueError(f"n_neighbors asks for {k} neighbours, but n_samples_fit = {len(training)}.")
        distances, positions = nearest_samples(distance, samples, training, self._index, k, self.n_jobs)
        return distances.astype(samples.dtype), positions

    def _graph(self, samples: Collection) -> Any:
        k = self.n_neighbors + (self.mode == "distance")
        distances, positions = self._nearest(samples, k)
        values = distances if self.mode == "distance" else np.ones_like(distances)
        container = sparse.csr_array if get_config()["sparse_interface"] == "sparray" else sparse.csr_matrix
        positions = positions.astype(np.int32)
        starts = k * np.arange(len(samples) + 1, dtype=np.int32)
        return container((values.ravel(), positions.ravel(), starts), (len(samples), self.n_samples_fit_))
