"""Finds every exported estimator."""

from sklearn.base import BaseEstimator
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

import skot

EXPORTS = [getattr(skot, name) for name in skot.__all__]
ESTIMATORS = [cls() for cls in EXPORTS if isinstance(cls, type) and issubclass(cls, BaseEstimator)]
ADAPTING = [one for one in ESTIMATORS if has_fit_parameter(one, "X_target")]
MAPPINGS = [one for one in ADAPTING if hasattr(one, "transform")]
PREDICTORS = [one for one in ADAPTING if hasattr(one, "predict")]
OVER_COLLECTIONS = [one for one in ESTIMATORS if get_tags(one).input_tags.three_d_array]
