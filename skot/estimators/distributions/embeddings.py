from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skot._progress import reports_fit, reports_progress
from skot._typing import Array, ArrayLike
from skot._validation import check_count
from skot.backends.jobs import affordable, map_rows
from skot.estimators.distributions.base import CollectionTransformer
from skot.measures.collection import Collection
from skot.measures.measure import Measure
from skot.measures.writing import write_clouds
from skot.metrics.distances.linear import Linear
from skot.metrics.distances.sliced import Sliced
from skot.solvers.closed_form.quantiles import quantile_means

_ORIGIN_SAMPLES = 64  # that set the origin


class SlicedWassersteinEmbedding(CollectionTransformer):
    """Turn distributions into vectors whose Euclidean distance stands for the sliced W2.

    A vector holds the means of the quantile function over equal shares of the mass, along each of some
    directions, less those of a typical training sample. Its distances rise to those of
    `skot.metrics.sliced_wasserstein_distance`, with the same `random_state`, as `n_quantiles` grows. They are
    equal for uniform clouds whose size divides it.

    Parameters
    ----------
    n_projections : int, default=50
        The number of directions. On a line there is only one.
    n_quantiles : int, default=100
    support : array-like of shape (n_bins, d) or Grid, default=None
        Where the bins of histograms are. None is 0, 1, 2, ... on a line.
    n_jobs : int, default=None
    random_state : int, RandomState or None, default=0
        Draws the directions.
    verbose : bool, default=False

    Attributes
    ----------
    directions_ : ndarray of shape (n_projections, d)
    origin_ : ndarray of shape (n_projections, n_quantiles)
        The quantiles that are subtracted. Without that, `SVC(gamma="scale")` would choose far too small.
    n_iter_ : int
        Always 1.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_bins,)
        For histograms only.

    Examples
    --------
    >>> from skot import SlicedWassersteinEmbedding
    >>> SlicedWassersteinEmbedding(n_quantiles=4).fit_transform([[1, 0, 0], [0, 1, 1]])
    array([[-0.25, -0.25, -0.5 , -0.5 ],
           [ 0.25,  0.25,  0.5 ,  0.5 ]])
    """

    def __init__(
        self,
        n_projections: int = 50,
        n_quantiles: int = 100,
        *,
        support: Any = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.n_projections = n_projections
        self.n_quantiles = n_quantiles
        self.support = support
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @reports_fit
    def fit(self, X: Any, y: Any = None) -> Self:
        """Draw the directions, and find the origin. `y` is ignored."""
        sliced = Sliced(n_projections=self.n_projections, random_state=self.random_state)
        n_quantiles = check_count(self.n_quantiles, "n_quantiles")
        samples = self._check_training(X)
        self._keep(samples.layout())
        self.directions_ = sliced.calibrated(samples, samples).directions
        some = samples.take(samples.representatives(_ORIGIN_SAMPLES))
        self.origin_ = quantile_means(some, self.directions_, n_quantiles).mean(axis=0)
        self._n_features_out = self.origin_.size
        self.n_iter_ = 1
        return self

    @reports_progress
    def transform(self, X: Any) -> Array:
        """Return one vector for each distribution, as (n_samples, n_projections * n_quantiles)."""
        samples = self._check_new(X)
        longest = min(Sliced().run_length(samples), affordable(self._n_features_out))
        task = partial(_sliced_vectors, samples, self.directions_, self.origin_)
        return map_rows(task, len(samples), longest, self.n_jobs, nogil=True)


def _sliced_vectors(X: Collection, directions: Array, origin: Array, run: slice) -> Array:
    means = quantile_means(X.take(run), directions, origin.shape[1]) - origin
    return (means.reshape(len(means), -1) / np.sqrt(origin.size)).astype(X.dtype, copy=False)


class LinearWassersteinEmbedding(CollectionTransformer):
    """Turn distributions into vectors whose Euclidean distance stands for W2.

    A vector holds the mean displacement of each point of a reference cloud, under the exact plan to the
    distribution: one solve a sample. Distances are exact for shifts and dilations of the reference and, as
    the reference grows, on a line.

    Parameters
    ----------
    n_support : int, default=None
        The number of reference points. None is the clouds' own size if all are uniform and of one size,
        up to 1,000; otherwise 128, or 1,000 on a line.
    reference : array-like of shape (n_support, d) or Measure, default=None
        None is a rough barycenter of at most 32 training samples.
    support : array-like of shape (n_bins, d) or Grid, default=None
        Where the bins of histograms are. None is 0, 1, 2, ... on a line.
    n_jobs : int, default=None
    random_state : int, RandomState or None, default=0
        Jitters the reference, so that plans to the nodes of a grid have no ties.
    verbose : bool, default=False

    Attributes
    ----------
    reference_ : Measure
    n_iter_ : int
        Always 1.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_bins,)
        For histograms only.

    Examples
    --------
    >>> from skot import LinearWassersteinEmbedding
    >>> embedding = LinearWassersteinEmbedding()
    >>> vectors = embedding.fit_transform([[1, 0, 0], [0, 0, 1]])
    >>> embedding.inverse_transform(vectors.mean(axis=0, keepdims=True))
    array([[0., 1., 0.]])
    """

    def __init__(
        self,
        n_support: int | None = None,
        *,
        reference: Any = None,
        support: Any = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.n_support = n_support
        self.reference = reference
        self.support = support
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @reports_fit
    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the reference. `y` is ignored."""
        samples = self._check_training(X)
        tangent = Linear(self.reference, self.n_support, self.random_state).calibrated(samples, samples)
        self._keep(samples.layout())
        self.reference_ = Measure(tangent.points, tangent.weights)
        self._n_features_out = tangent.points.size
        self.n_iter_ = 1
        return self

    @property
    def _tangent(self) -> Linear:
        check_is_fitted(self)
        return Linear(points=self.reference_.points, weights=self.reference_.weights)

    @reports_progress
    def transform(self, X: Any) -> Array:
        """Return one vector for each distribution, as (n_samples, n_support * d)."""
        samples = self._check_new(X)
        return self._tangent.prepared(samples, self.n_jobs).summaries.astype(samples.dtype, copy=False)

    def inverse_transform(self, X: ArrayLike) -> Any:
        """Move the reference along each vector.

        Returns
        -------
        list of Measure, or ndarray of shape (n_samples, n_bins) if fitted on histograms
            There, a point is shared among the nodes around it if the bins form a lattice, and else goes
            to the nearest.
        """
        vectors = self._check_features(X)
        tangent = self._tangent
        return write_clouds(tangent.images(vectors), tangent.weights, self._kept, vectors.dtype)
