"""What the estimators with cells share."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from skot._typing import Array, ArrayLike, Metric
from skot._validation import check_magnitude
from skot.estimators.common.base import Estimator, FloatTransformerMixin
from skot.estimators.common.checks import check_rows
from skot.geometry.metrics import resolve_metric
from skot.solvers.semidiscrete.partition import SiteCost


class CellEstimator(FloatTransformerMixin, Estimator):
    potentials_: Array
    metric: Metric
    metric_params: dict[str, Any] | None
    _settled_metric: tuple[Metric, Any] = ("sqeuclidean", None)  # for fits stored without one

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "potentials_")

    def _check_input(self, X: ArrayLike, reset: bool = False) -> Array:
        if not reset:
            check_is_fitted(self)
        rows = check_rows(self, X, reset=reset)
        check_magnitude(rows, "X")
        return rows

    def _settle_metric(self, rows: Array) -> None:
        """Fix the parameters that a metric takes from the data, so that new rows meet the same cost."""
        rest = rows[1:] if len(rows) > 1 else rows
        self._settled_metric = resolve_metric(self.metric, self.metric_params, rows[:1], rest)

    @property
    def _cost(self) -> SiteCost:
        return SiteCost(*self._settled_metric)
