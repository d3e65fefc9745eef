from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.utils import check_random_state

from skot._progress import reports_fit, reports_progress
from skot._typing import Array, ArrayLike
from skot._validation import check_count, check_masses, check_number
from skot._warnings import warn_unconverged
from skot.backends.jobs import map_rows
from skot.estimators.distributions.base import CollectionTransformer
from skot.measures.collection import Collection, stack_clouds
from skot.measures.writing import write_clouds
from skot.metrics.distances.linear import tangent_at_barycenter
from skot.solvers.barycenter.coordinates import archetypes, barycentric_coordinates
from skot.solvers.barycenter.dispatch import Method
from skot.solvers.barycenter.result import Barycenter

_RUN = 64  # samples to a task


class WassersteinDictionaryLearning(CollectionTransformer):
    """Learn a few distributions, the atoms, whose barycenters come close to the samples.

    The atoms are archetypes in the tangent space at the samples' barycenter: the mixtures of samples whose
    own mixtures rebuild all of them best. Nothing is regularised, so nothing is blurred.

    Parameters
    ----------
    n_components : int, default=3
        The number of atoms.
    support : array-like of shape (n_bins, d) or Grid, default=None
        Where the bins of histograms are. None is 0, 1, 2, ... on a line.
    n_support : int, default=None
        The number of points of each atom, as in `LinearWassersteinEmbedding`.
    tol : float, default=1e-5
        Stop when an iteration explains less than this further share of the variance.
    max_iter : int, default=500
    n_jobs : int, default=None
    random_state : int, RandomState or None, default=0
    verbose : bool, default=False

    Attributes
    ----------
    components_ : list of Measure, or ndarray of shape (n_components, n_bins) if fitted on histograms
        The atoms.
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_bins,)
        For histograms only.

    Examples
    --------
    >>> import numpy as np
    >>> from skot import WassersteinDictionaryLearning
    >>> dictionary = WassersteinDictionaryLearning(2).fit(np.eye(5)[[0, 1, 4]])
    >>> codes = dictionary.transform([[0, 0, 0, 1, 0]])
    >>> codes.round(6), dictionary.inverse_transform(codes).round(6)
    (array([[0.75, 0.25]]), array([[0., 0., 0., 1., 0.]]))
    """

    def __init__(
        self,
        n_components: int = 3,
        *,
        support: Any = None,
        n_support: int | None = None,
        tol: float = 1e-5,
        max_iter: int = 500,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.support = support
        self.n_support = n_support
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @reports_fit
    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the atoms. `y` is ignored."""
        k = check_count(self.n_components, "n_components")
        samples = self._check_training(X)
        tol = check_number(self.tol, "tol", positive=True)
        max_iter = check_count(self.max_iter, "max_iter")
        if k > len(samples):
            raise ValueError(f"n_components={k} exceeds n_samples={len(samples)}.")
        rng = check_random_state(self.random_state)
        tangent, _ = tangent_at_barycenter(samples, self.n_support, self.n_jobs, rng)
        vectors = tangent.prepared(samples, self.n_jobs).summaries
        mixtures, n_iter, converged = archetypes(vectors, k, tol, max_iter)
        if not converged:
            message = f"The atoms were still improving after {max_iter} iterations. Raise max_iter or tol."
            warn_unconverged(message)
        self._keep(samples.layout())
        self._atom_points = tangent.images(mixtures @ vectors)
        self.components_ = write_clouds(self._atom_points, tangent.weights, samples, samples.dtype)
        self._n_features_out, self.n_iter_ = k, n_iter
        return self

    @property
    def _atoms(self) -> Collection:
        return stack_clouds([(points, np.ones(len(points))) for points in self._atom_points])

    @reports_progress
    def transform(self, X: Any) -> Array:
        """Return barycentric coordinates: weights on the atoms, at least 0 and summing to 1.

        They are those under which the sample is nearest to being the atoms' barycenter: the exact plans from
        it to the atoms pull it least.
        """
        samples = self._check_new(X)
        task = partial(barycentric_coordinates, samples, self._atoms)
        return map_rows(task, len(samples), _RUN, self.n_jobs, nogil=True).astype(samples.dtype)

    def inverse_transform(self, X: ArrayLike) -> Any:
        """Return the barycenter of the atoms under each row of weights, in the form of `components_`."""
        codes = self._check_features(X)
        rows = [check_masses(row, f"Row {i} of X", len(row), "") for i, row in enumerate(codes)]
        atoms = self._atoms
        size = self._atom_points.shape[1]
        method = Method(size).settled(atoms, np.full(len(atoms), 1 / len(atoms)))
        weights = np.full(size, 1 / size)
        starts = [Barycenter(np.tensordot(row / row.sum(), self._atom_points, 1), weights) for row in rows]
        clouds = [method.average(atoms, row, start).points for row, start in zip(rows, starts, strict=True)]
        return write_clouds(np.array(clouds), weights, self._kept, codes.dtype)
