from typing import Any, Self

import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.extmath import svd_flip
from sklearn.utils.validation import check_is_fitted

from skot._progress import reports_fit, reports_progress
from skot._typing import Array, ArrayLike
from skot._validation import check_count
from skot.estimators.distributions.base import CollectionTransformer
from skot.measures.collection import Collection
from skot.measures.measure import Measure
from skot.measures.writing import write_clouds
from skot.metrics.distances.linear import Linear, tangent_at_barycenter


class WassersteinPCA(CollectionTransformer):
    """Principal components of distributions, in the tangent space at their barycenter.

    A component is a displacement of each point of the barycenter. Draw it as arrows, or pass multiples of it
    to `inverse_transform`. Scores are in the units of W2.

    Parameters
    ----------
    n_components : int, default=2
    support : array-like of shape (n_bins, d) or Grid, default=None
        Where the bins of histograms are. None is 0, 1, 2, ... on a line.
    n_support : int, default=None
        The number of points of the barycenter, as in `LinearWassersteinEmbedding`.
    n_jobs : int, default=None
    random_state : int, RandomState or None, default=0
    verbose : bool, default=False

    Attributes
    ----------
    barycenter_ : Measure
    components_ : ndarray of shape (n_components, n_support, d)
        Orthonormal under the barycenter's weights: each has a root mean square length of 1.
    explained_variance_ : ndarray of shape (n_components,)
    explained_variance_ratio_ : ndarray of shape (n_components,)
    n_iter_ : int
        Of the barycenter.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_bins,)
        For histograms only.

    Examples
    --------
    >>> import numpy as np
    >>> from skot import WassersteinPCA
    >>> WassersteinPCA(1).fit_transform(np.eye(9)[[0, 1, 8]]).round(6).ravel()
    array([-3., -2.,  5.])
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        support: Any = None,
        n_support: int | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.support = support
        self.n_support = n_support
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @reports_fit
    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the barycenter and the components. `y` is ignored."""
        self._fit(X)
        return self

    @reports_fit
    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Fit, and return the scores of `X` without solving again."""
        return self._scores(self._fit(X))

    def _fit(self, X: Any) -> Collection:
        k = check_count(self.n_components, "n_components")
        samples = self._check_training(X)
        rng = check_random_state(self.random_state)
        tangent, n_iter = tangent_at_barycenter(samples, self.n_support, self.n_jobs, rng)
        if k > min(len(samples), tangent.points.size):
            raise ValueError(
                f"n_components={k} exceeds n_samples={len(samples)} or n_support × d = {tangent.points.size}."
            )
        samples = tangent.prepared(samples, self.n_jobs)
        self._mean = samples.summaries.mean(axis=0)
        _, lengths, axes = np.linalg.svd(samples.summaries - self._mean, full_matrices=False)
        self._axes = svd_flip(None, axes[:k].copy(), u_based_decision=False)[1]
        self._keep(samples.layout())
        self.barycenter_ = Measure(tangent.points, tangent.weights)
        self.components_ = tangent.images(self._axes) - tangent.points
        self.explained_variance_ = lengths[:k] ** 2 / max(len(samples) - 1, 1)
        self.explained_variance_ratio_ = lengths[:k] ** 2 / (lengths @ lengths or 1.0)
        self._n_features_out, self.n_iter_ = k, n_iter
        return samples

    @property
    def _tangent(self) -> Linear:
        check_is_fitted(self)
        return Linear(points=self.barycenter_.points, weights=self.barycenter_.weights)

    def _scores(self, prepared: Collection) -> Array:
        return ((prepared.summaries - self._mean) @ self._axes.T).astype(prepared.dtype)

    @reports_progress
    def transform(self, X: Any) -> Array:
        """Return the scores, as (n_samples, n_components)."""
        return self._scores(self._tangent.prepared(self._check_new(X), self.n_jobs))

    def inverse_transform(self, X: ArrayLike) -> Any:
        """Move the barycenter by each row of scores. Returns what `LinearWassersteinEmbedding`'s does."""
        scores = self._check_features(X)
        tangent = self._tangent
        clouds = tangent.images(self._mean + scores @ self._axes)
        return write_clouds(clouds, tangent.weights, self._kept, scores.dtype)
