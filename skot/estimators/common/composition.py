"""What scikit-learn's composite estimators do with columns, and with the estimators inside them."""

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.feature_extraction.text import CountVectorizer, HashingVectorizer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import TunedThresholdClassifierCV
from sklearn.multioutput import ClassifierChain, RegressorChain
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, TargetEncoder

from skot._frames import column_names
from skot._typing import Array
from skot._warnings import warn

_ENCODERS = OneHotEncoder, OrdinalEncoder, TargetEncoder
_VECTORISERS = CountVectorizer, HashingVectorizer
_HELD_OUT = "judges it on source rows, which it takes for target rows, and so can end at chance"
# By the package that calls `fit`. A worker process sees the package on its stack, but not the estimator.
_MISUSES = {
    "sklearn.calibration": f"CalibratedClassifierCV {_HELD_OUT}",
    "sklearn.linear_model": f"RANSACRegressor {_HELD_OUT}",
    "sklearn.semi_supervised": f"SelfTrainingClassifier {_HELD_OUT}",
}


def first_step(estimator: Any) -> Any:
    """Return what reads the rows first, from within pipelines and searches."""
    if isinstance(estimator, Pipeline):
        steps = [step for _, step in estimator.steps if step not in (None, "passthrough")]
        return first_step(steps[0]) if steps else None
    is_wrapper = type(estimator).__module__.startswith(("sklearn.model_selection", "sklearn.calibration"))
    return first_step(estimator.estimator) if is_wrapper else estimator


def branch_columns(transformer: ColumnTransformer, X: Any) -> dict[str, Any]:
    """Return the columns that each branch would select, the remainder included."""
    idle = ColumnTransformer([(name, "drop", columns) for name, _, columns in transformer.transformers])
    return {name: columns for name, _, columns in idle.fit(X).transformers_}


class Roles(NamedTuple):
    """Masks of the columns that an estimator reads, and of those that it is set up to encode or vectorise."""

    is_used: Array
    is_category: Array
    is_text: Array


def column_roles(estimator: Any, X: Any) -> Roles:
    first = first_step(estimator)
    width = X.shape[1]
    is_category = np.full(width, _begins_with(estimator, _ENCODERS))
    roles = Roles(np.ones(width, bool), is_category, np.zeros(width, bool))
    if isinstance(first, ColumnTransformer):
        branches = {"remainder": first.remainder} | {name: branch for name, branch, _ in first.transformers}
        roles.is_used[:] = False
        for name, columns in branch_columns(first, X).items():
            positions = column_positions(columns, X)
            branch = branches[name]
            roles.is_used[positions] |= branch != "drop"
            roles.is_category[positions] |= _begins_with(branch, _ENCODERS)
            roles.is_text[positions] |= _begins_with(branch, _VECTORISERS)
    elif isinstance(named := getattr(first, "categorical_features", None), list | tuple | np.ndarray):
        roles.is_category[column_positions(named, X)] = True
    return roles


def selects_columns(estimator: Any) -> bool:
    """Tell whether it may pick columns by name, so that it needs a data frame but not all of its columns."""
    return isinstance(first_step(estimator), ColumnTransformer)


def _begins_with(branch: Any, kinds: tuple[type, ...]) -> bool:
    steps = [step for _, step in branch.steps] if isinstance(branch, Pipeline) else [branch]
    return isinstance(next((step for step in steps if not isinstance(step, SimpleImputer)), None), kinds)


def column_positions(columns: Any, X: Any) -> Array:
    """Resolve a selection of columns. One that is not valid is left for its owner to refuse."""
    names = column_names(X) or []
    everything = np.arange(np.shape(X)[1])
    if isinstance(columns, slice):
        start = names.index(columns.start) if isinstance(columns.start, str) else columns.start
        stop = names.index(columns.stop) + 1 if isinstance(columns.stop, str) else columns.stop
        return everything[start : stop : columns.step]
    chosen = np.atleast_1d(columns)
    if chosen.dtype == bool:
        return np.flatnonzero(chosen[: len(everything)])
    if chosen.dtype.kind in "iu":
        return everything[chosen[(chosen >= -len(everything)) & (chosen < len(everything))]]
    return np.array([names.index(name) for name in chosen.tolist() if name in names], int)


def warn_if_misused(estimator: Any, has_moved: bool) -> None:
    """Warn if a meta-estimator around an adapting one will make a wrong model of it.

    Nothing in the arguments of `fit` shows that, so this looks at who is calling.
    """
    for module, function, variables in _callers():
        misuse = _MISUSES.get(".".join(module.split(".")[:2])) if has_moved else None
        if function == "cross_val_predict" and has_moved:
            misuse = f"cross_val_predict, which stacking uses too, {_HELD_OUT}"
        if isinstance(variables.get("self"), TunedThresholdClassifierCV) and has_moved:
            misuse = f"Tuning the threshold {_HELD_OUT}"
        if isinstance(variables.get("self"), ClassifierChain | RegressorChain):
            misuse = "A chain adds each output to the columns of X, but not to those of X_target"
        if module == "sklearn.multiclass" and "ovo" in function:
            misuse = "OneVsOneClassifier shows it two of the source's classes, but all of the target's"
        if getattr(variables.get("ensemble"), "bootstrap_features", False):
            misuse = "Bagging with bootstrap_features draws the columns of X, but not those of X_target"
        if misuse is not None:
            warn(
                f"{type(estimator).__name__} is being fitted inside a meta-estimator that knows nothing of "
                f"the target. {misuse}. Put the meta-estimator inside AdaptedClassifier or AdaptedRegressor, "
                "or after DomainAdapter."
            )
            return


def _callers() -> Iterator[tuple[str, str, Any]]:
    """Yield scikit-learn's frames on the stack, up to an estimator of ours, which speaks for itself."""
    frame: Any = sys._getframe()
    has_left = False
    while frame := frame.f_back:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("sklearn.") and not module.startswith(("sklearn.utils", "sklearn.callback")):
            has_left = True
            yield module, frame.f_code.co_name, frame.f_locals
        elif has_left and module.startswith("skot.estimators"):
            return
