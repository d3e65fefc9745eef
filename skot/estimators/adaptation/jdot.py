from abc import ABCMeta, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import has_fit_parameter

from skot._progress import reports_fit, steps
from skot._typing import Array, ArrayLike
from skot._validation import check_count, check_number
from skot._warnings import warn_unconverged
from skot.estimators.adaptation.predictor import ClassifierWrapper, Wrapper
from skot.estimators.common.domains import Domains
from skot.geometry import PointCloud
from skot.geometry.reg_unit import points_spread, reg_unit
from skot.solvers.linear.options import Options
from skot.solvers.linear.penalised.penalties import reciprocal
from skot.solvers.linear.solve import solve

# A class that gives a target row less than this share is not worth a training row.
_LEAST_SHARE = 0.01


class _JDOT(Wrapper, metaclass=ABCMeta):
    __metadata_request__fit: ClassVar = {"y_target": True}
    transport_: Any

    def __init__(
        self,
        estimator: Any = None,
        *,
        label_weight: float = 1.0,
        reg: float = 0.1,
        epsilon: float | None = None,
        max_iter: int = 50,
        tol: float = 1e-3,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.label_weight = label_weight
        self.reg = reg
        self.epsilon = epsilon
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    @abstractmethod
    def _vectors(self, labels: Array) -> Array:
        """Return labels as rows of numbers, with NaN where unknown."""

    @abstractmethod
    def _learn(self, rows: Array, vectors: Array, weights: Array, y: Array) -> Array:
        """Fit `estimator_` to the vectors, and return its own on the same rows."""

    @reports_fit
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        X_target: ArrayLike = None,
        y_target: ArrayLike = None,
        sample_weight: ArrayLike = None,
        target_weight: ArrayLike = None,
    ) -> Self:
        """Learn to predict on `X_target`, with the arguments of `BarycentricMapping.fit`.

        Target rows with a known `y_target` keep it. Without `X_target`, it warns and fits on the source.
        """
        options = Options(self.reg, self.epsilon, "auto", None, check_count(self.max_iter, "max_iter"))
        check_number(self.label_weight, "label_weight")
        check_number(self.tol, "tol")
        X, y, weights = self._check_source(X, y, sample_weight)
        domains = self._check_domains(X, y, weights, X_target, y_target, target_weight)
        if domains is None:
            source_labels = self.classes_[y] if hasattr(self, "classes_") else y
            self.estimator_ = self._fit_clone(X, source_labels, weights)
            self.transport_, self.n_iter_ = None, 1
        elif not self._alternate(domains, y, options):
            message = f"{type(self).__name__} was still improving after max_iter={self.max_iter} rounds."
            warn_unconverged(message)
        return self

    def _alternate(self, domains: Domains, y: Array, options: Options) -> bool:
        """The joint cost is a squared distance between rows with their scaled labels beside them."""
        X, Y = domains.X, domains.Y
        a, b = domains.a, domains.b
        labels = self._vectors(y)
        known = np.full((len(Y), labels.shape[1]), np.nan)
        known = known if domains.y_target is None else self._vectors(domains.y_target)
        spread = reg_unit(PointCloud(X, Y), a, b)
        scale = np.sqrt(self.label_weight * spread / (points_spread(labels, labels, a, a) or np.inf))
        epsilon = options.resolve_epsilon(lambda: spread)
        source = np.hstack([X, scale * labels])
        predicted = np.tile(a @ labels, (len(Y), 1))
        found = None
        previous = np.inf
        for n_iter in steps(range(1, self.max_iter + 1), "rounds", self.max_iter):
            target = np.hstack([Y, scale * np.where(np.isnan(known), predicted, known)])
            found = solve(PointCloud(source, target), a, b, epsilon=epsilon, init=found)
            received = found.apply_transpose(labels) * reciprocal(found.marginals[1])[:, None]
            filled = np.where(np.isnan(known), received, known)
            predicted = self._learn(Y[b > 0], filled[b > 0], b[b > 0] * np.count_nonzero(b), y)
            predicted = predicted[np.maximum(np.cumsum(b > 0) - 1, 0)]
            self.transport_, self.n_iter_ = found, n_iter
            if previous - found.value <= self.tol * spread:
                return True
            previous = found.value
        return False


class JDOTRegressor(RegressorMixin, _JDOT):
    """A regressor for the target domain, by transport between the joint distributions of rows and responses.

    It alternates two steps (Courty, Flamary, Habrard and Rakotomamonjy, *Joint Distribution Optimal
    Transportation for Domain Adaptation*, 2017). One transports the source's rows and responses to the
    target's rows and current predictions. The other fits the estimator to the responses that arrive. Both
    costs are squared distances. The result is a local optimum.

    Parameters
    ----------
    estimator : regressor, default=None
        Any regressor; `Ridge()` by default. It is given arrays.
    label_weight : float, default=1.0
        The spread of the responses' cost over that of the features' cost.
    reg : float, default=0.1
    epsilon : float, default=None
        As in `BarycentricMapping`, with the spread of the features' cost.
    max_iter : int, default=50
    tol : float, default=1e-3
        Stop when a round lowers the transport objective by less than this many spreads.
    verbose : bool, default=False

    Attributes
    ----------
    estimator_ : estimator
    transport_ : Transport
        The last plan.
    X_target_, target_weight_, n_iter_, n_features_in_, feature_names_in_
        As in `BarycentricMapping`.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from skot import JDOTRegressor
    >>> model = JDOTRegressor(LinearRegression(), reg=0)
    >>> model.fit([[0], [1], [2]], [0, 2, 4], X_target=[[5], [6], [7]]).predict([[8]]).round(3)
    array([6.])
    """

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _vectors(self, labels: Array) -> Array:
        return labels.reshape(len(labels), -1).astype(np.float64)

    def _learn(self, rows: Array, vectors: Array, weights: Array, y: Array) -> Array:
        self.estimator_ = self._fit_clone(rows, vectors.reshape(len(rows), *y.shape[1:]), weights)
        return self._vectors(self.estimator_.predict(rows))


class JDOTClassifier(ClassifierMixin, ClassifierWrapper, _JDOT):
    """A classifier for the target domain, by transport between the joint distributions of rows and classes.

    It works as `JDOTRegressor` does. A class costs the squared distance from its indicator to the predicted
    probabilities, or to the predicted class's indicator.

    Parameters
    ----------
    estimator : classifier, default=None
        A `LogisticRegression` by default. One that takes `sample_weight` and gives probabilities learns every
        class that a row receives; any other learns the commonest.
    label_weight, reg, epsilon, max_iter, tol, verbose
        As in `JDOTRegressor`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    estimator_, transport_, X_target_, target_weight_, n_iter_, n_features_in_, feature_names_in_
        As in `JDOTRegressor`.

    Examples
    --------
    >>> from skot import JDOTClassifier
    >>> X_target = [[5], [6], [7], [8]]
    >>> JDOTClassifier().fit([[0], [1], [2], [3]], [0, 0, 1, 1], X_target=X_target).predict(X_target)
    array([0, 0, 1, 1])
    """

    def _vectors(self, labels: Array) -> Array:
        return np.where(labels[:, None] < 0, np.nan, labels[:, None] == np.arange(len(self.classes_)))

    def _learn(self, rows: Array, vectors: Array, weights: Array, y: Array) -> Array:
        chosen = np.arange(len(rows))
        classes = vectors.argmax(axis=1)
        if hasattr(self._template(), "predict_proba") and has_fit_parameter(
            self._template(), "sample_weight"
        ):
            chosen, classes = np.nonzero(vectors >= _LEAST_SHARE * vectors.max(axis=1, keepdims=True))
            weights = weights[chosen] * vectors[chosen, classes]
        # A class that wins no row keeps its best one, so that the estimator knows it.
        absent = np.setdiff1d(np.flatnonzero(vectors.any(axis=0)), classes)
        best = vectors[:, absent].argmax(axis=0)
        chosen, classes = np.append(chosen, best), np.append(classes, absent)
        weights = np.append(weights, weights.mean() * vectors[best, absent])
        self.estimator_ = self._fit_clone(rows[chosen], self.classes_[classes], weights)
        return self._shares(rows)
