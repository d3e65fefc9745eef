from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, check_X_y, validate_data

from skot._arrays import to_host
from skot._memory import require_room
from skot._progress import counting, reports_fit
from skot._typing import Array, ArrayLike
from skot._validation import check_count, check_magnitude, check_number, check_optional_count, generator
from skot._warnings import warn_unconverged
from skot.backends.threads import serial_blas
from skot.estimators.common.base import Estimator, FloatTransformerMixin
from skot.estimators.common.checks import check_rows
from skot.geometry import PointCloud
from skot.geometry.reg_unit import inlying_weights
from skot.solvers.closed_form.gaussian import fit_gaussian
from skot.solvers.learning.discriminant import Discriminant


class WassersteinDiscriminantAnalysis(ClassNamePrefixFeaturesOutMixin, FloatTransformerMixin, Estimator):
    """Project rows onto the subspace that parts their classes best, judged by transport.

    It maximises the mean entropic transport cost between classes over that within them (Flamary, Cuturi,
    Courty and Rakotomamonjy, *Wasserstein Discriminant Analysis*, 2018). Transport pairs near rows, so unlike
    Fisher's analysis it finds classes with several modes or equal means. Standardise features whose units
    differ. The result is a local optimum.

    Parameters
    ----------
    n_components : int, default=None
        By default 2, or fewer if the rows span fewer dimensions.
    reg : float, default=0.5
        Regularisation without units: epsilon is `reg` times the spread on a subspace of average variance.
        Large values approach Fisher's criterion, and small ones look at near neighbours alone.
    shrinkage : float, default=0.01
        This share of the average variance is added within each class, so that directions in which the rows
        hardly vary cannot win.
    max_samples : int or None, default=200
        At most so many rows of each class are used; the time grows as their cube.
    max_iter : int, default=200
    tol : float, default=1e-4
        Stop when a step changes the ratio by less than about this share.
    random_state : int, RandomState or None, default=0
        Draws those rows.
    verbose : bool, default=False

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        Orthonormal rows, the most discriminating first.
    mean_ : ndarray of shape (n_features,)
    ratio_ : float
        The criterion reached.
    classes_ : ndarray of shape (n_classes,)
    n_iter_, n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    Examples
    --------
    >>> from skot import WassersteinDiscriminantAnalysis
    >>> X, y = [[0, 0], [0, 9], [1, 0], [1, 9]], [0, 0, 1, 1]
    >>> abs(WassersteinDiscriminantAnalysis(1).fit(X, y).components_).round(2)
    array([[1., 0.]])
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        reg: float = 0.5,
        shrinkage: float = 0.01,
        max_samples: int | None = 200,
        max_iter: int = 200,
        tol: float = 1e-4,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.reg = reg
        self.shrinkage = shrinkage
        self.max_samples = max_samples
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    @reports_fit
    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Find the subspace from rows and their classes."""
        reg, shrinkage, tol = (
            check_number(getattr(self, name), name, positive=True) for name in ("reg", "shrinkage", "tol")
        )
        limit = check_optional_count(self.max_samples, "max_samples")
        X, y = to_host(X, quietly=True), to_host(y)
        y = validate_data(self, y=y)
        X, y = check_X_y(check_rows(self, X, reset=True), y, ensure_min_samples=2)
        check_magnitude(X, "X")
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y has only one class, and there must be at least two to part.")
        # Outliers would set epsilon, and make most of every cost.
        uniform = np.full(len(X), 1 / len(X))
        if inlying := inlying_weights(PointCloud(X, X), uniform, uniform, codes):
            X, codes = X[inlying[0] > 0], codes[inlying[0] > 0]
        mean, axes, deviations = fit_gaussian(X, np.full(len(X), 1 / len(X)), 0.0)
        wanted = check_optional_count(self.n_components, "n_components")
        count = wanted or min(2, len(axes))
        if not 0 < count <= len(axes):
            raise ValueError(
                f"The rows span {len(axes)} dimensions, too few for n_components={self.n_components}."
            )
        points = (X - mean) @ axes.T / np.sqrt(np.mean(deviations**2))
        rng = generator(self.random_state)
        classes = [rng.permutation(points[codes == code])[:limit] for code in range(len(self.classes_))]
        require_room("A plan between classes", (max(map(len, classes)),) * 2, 64, "Set max_samples.")
        with serial_blas(), counting("passes"):
            max_iter = check_count(self.max_iter, "max_iter")
            found = Discriminant(classes, reg, shrinkage).solve(count, tol, max_iter)
        if not found.converged:
            warn_unconverged(f"The subspace was still improving after max_iter={self.max_iter} steps.")
        components = found.basis.T @ axes
        signs = np.sign(components[np.arange(count), np.abs(components).argmax(axis=1)])
        self.components_ = signs[:, None] * components
        self.mean_ = mean
        self.ratio_ = found.ratio
        self.n_iter_ = found.n_iter
        self._n_features_out = count
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Project the rows."""
        check_is_fitted(self, "components_")
        rows = check_rows(self, X, reset=False)
        return ((rows - self.mean_) @ self.components_.T).astype(rows.dtype, copy=False)
