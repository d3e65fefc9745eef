"""The base of every estimator."""

from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags

from skot._progress import ProgressMixin
from skot._storage import Versioned

# These arguments mean nothing to other estimators, so routing delivers them without being asked.
OF_THE_TARGET = {"X_target": True, "y_target": True, "target_weight": True}


class Estimator(Versioned, ProgressMixin, BaseEstimator):
    """Pickles across releases, reports progress, and takes sparse rows."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_iter_")


class FloatTransformerMixin(TransformerMixin):
    """For a transformer that gives float32 for float32."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
