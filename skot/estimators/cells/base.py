"""What the estimators with cells share."""

from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skot._progress import ProgressMixin
from skot._storage import Versioned
from skot._typing import Array, ArrayLike
from skot._validation import check_magnitude
from skot.estimators.common.checks import check_rows


class CellEstimator(Versioned, ProgressMixin, TransformerMixin, BaseEstimator):
    potentials_: Array

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "potentials_")

    def _check_input(self, X: ArrayLike, reset: bool = False) -> Array:
        if not reset:
            check_is_fitted(self)
        rows = check_rows(self, X, reset=reset)
        check_magnitude(rows, "X")
        return rows
