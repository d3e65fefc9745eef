"""What the estimators with cells share."""

from sklearn.utils.validation import check_is_fitted

from skot._typing import Array, ArrayLike
from skot._validation import check_magnitude
from skot.estimators.common.base import Estimator, FloatTransformerMixin
from skot.estimators.common.checks import check_rows


class CellEstimator(FloatTransformerMixin, Estimator):
    potentials_: Array

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "potentials_")

    def _check_input(self, X: ArrayLike, reset: bool = False) -> Array:
        if not reset:
            check_is_fitted(self)
        rows = check_rows(self, X, reset=reset)
        check_magnitude(rows, "X")
        return rows
