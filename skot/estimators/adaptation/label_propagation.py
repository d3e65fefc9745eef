from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import ClassifierMixin

from skot._progress import reports_fit
from skot._typing import Array, ArrayLike, Metric
from skot.estimators.adaptation.predictor import DomainPredictor
from skot.estimators.mappings.barycentric import BarycentricMapping
from skot.solvers.linear.out_of_sample import interpolate, mean_images


class TransportLabelPropagation(ClassifierMixin, DomainPredictor):
    """Classify target rows by the classes that the transport plan brings them.

    Other rows interpolate among their nearest target rows. The plan keeps the source's class proportions
    unless `tau` or `mass` relaxes it; `LabelShiftClassifier` estimates the target's.

    Parameters
    ----------
    reg : float, default=0.5
    epsilon, class_reg, metric, metric_params, tau, mass
        As in `BarycentricMapping`.
    verbose : bool, default=False

    Attributes
    ----------
    transduction_ : ndarray of shape (n_targets,)
        The class of each row of `X_target`.
    label_distributions_ : ndarray of shape (n_targets, n_classes)
    classes_ : ndarray of shape (n_classes,)
    transport_, X_target_, target_weight_, n_iter_, n_features_in_, feature_names_in_
        As in `BarycentricMapping`.

    Examples
    --------
    >>> from skot import TransportLabelPropagation
    >>> model = TransportLabelPropagation().fit([[0], [1], [2]], ["a", "b", "c"], X_target=[[7], [5], [6]])
    >>> model.transduction_.tolist()
    ['c', 'a', 'b']
    """

    __metadata_request__fit: ClassVar = {"y_target": True}

    def __init__(
        self,
        reg: float = 0.5,
        *,
        epsilon: float | None = None,
        class_reg: float = 0.0,
        metric: Metric = "sqeuclidean",
        metric_params: dict[str, Any] | None = None,
        tau: float | tuple[float, float] | None = None,
        mass: float | None = None,
        verbose: bool = False,
    ) -> None:
        self.reg = reg
        self.epsilon = epsilon
        self.class_reg = class_reg
        self.metric = metric
        self.metric_params = metric_params
        self.tau = tau
        self.mass = mass
        self.verbose = verbose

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
        """Carry `y` to `X_target`, with the arguments of `BarycentricMapping.fit`.

        Without `X_target`, it warns and interpolates among the source rows.
        """
        X, y, weights = self._check_source(X, y, sample_weight)
        domains = self._check_domains(X, y, weights, X_target, y_target, target_weight)
        rows = X
        shares = np.eye(len(self.classes_))[y]
        transport = None
        if domains is not None:
            given = domains.y_target
            known = None if given is None else np.where(given < 0, np.nan, given)
            mapping = BarycentricMapping(**self.get_params() | {"verbose": False})
            masses = {"sample_weight": weights, "target_weight": domains.b}
            mapping.fit(X, y, X_target=domains.Y, y_target=known, **masses)
            rows = domains.Y
            weights = domains.b
            shares = mapping.propagate(shares)
            transport = mapping.transport_
            weights = weights * (transport.marginals[1] > 0)
        self._knots = mean_images(rows.astype(np.float64), weights, weights[:, None] * shares)[:2]
        if not weights.all():  # The plan says nothing of a row that receives nothing.
            shares[weights == 0] = interpolate(rows[weights == 0], *self._knots, "auto")
        self.label_distributions_ = shares
        self.transduction_ = self.classes_[shares.argmax(axis=1)]
        self.transport_ = transport
        self.n_iter_ = 1 if transport is None else transport.n_iter
        return self

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return the share of each of `classes_` in target-like rows."""
        rows = self._check_new(X)
        return interpolate(rows, *self._knots, "auto").astype(rows.dtype, copy=False)

    def predict(self, X: ArrayLike) -> Array:
        """Return the likeliest class of target-like rows."""
        shares = self.predict_proba(X)
        return self.classes_[shares.argmax(axis=1)]
