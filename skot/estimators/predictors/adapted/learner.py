"""The user's estimator, trained and asked in the terms that it expects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from skot._typing import Array
from skot._warnings import warn
from skot.estimators.predictors.base import class_probabilities, rows_in_proportion

# With the final fit, that makes five.
FOLDS = 4
_ENOUGH_HELD_OUT = 1000


class Rows(NamedTuple):
    X: Array
    y: Array  # responses or class indices
    weights: Array


@dataclass(frozen=True)
class Learner:
    estimator: Any
    classes: Array | None
    frame_type: Any  # None for arrays
    columns: Any

    @property
    def learns_probabilities(self) -> bool:
        """Whether a row can be shared among classes, by weights."""
        return hasattr(self.estimator, "predict_proba") and _weight_parameter(self.estimator) is not None

    def table(self, rows: Array) -> Any:
        return as_table(rows, self.frame_type, self.columns)

    def fit(self, training: Rows) -> Any:
        """Fit a clone, on rows repeated in proportion if it takes no weights."""
        rows, y, weights = training
        estimator = clone(self.estimator)
        labels = y if self.classes is None else self.classes[y]
        if np.allclose(weights, 1):
            return estimator.fit(self.table(rows), labels)
        if (name := _weight_parameter(estimator)) is not None:
            return estimator.fit(self.table(rows), labels, **{name: weights})
        chosen = rows_in_proportion(weights, None if self.classes is None else y)
        try:
            return estimator.fit(self.table(rows[chosen]), labels[chosen])
        except ValueError as error:  # As when too few rows of a class are left for its covariance.
            estimator = clone(self.estimator).fit(self.table(rows[weights > 0]), labels[weights > 0])
            warn(f"estimator failed on rows repeated by weight, and was trained without weights: {error}")
            return estimator

    def answer(self, fitted: Any, rows: Array) -> Array:
        """Return a column for each response, or the probability of each class."""
        if self.classes is None:
            return np.reshape(fitted.predict(self.table(rows)), (len(rows), -1))
        return class_probabilities(fitted, self.table(rows), self.classes)

    def folds(self, source: Rows, order: Array) -> Iterator[tuple[Any, Array]]:
        """Yield fits, and the places in `order`, a sample of the rows, of those that each has not seen."""
        rows, y, weights = source
        folds = np.arange(len(order)) % FOLDS
        if self.classes is not None:  # Every fit must know every class.
            folds[np.bincount(y[order])[y[order]] < 2] = -1
        # Where rows are many, two fits that each hold out half of the sample tell as much.
        if len(rows) >= FOLDS * _ENOUGH_HELD_OUT:
            folds[folds > 0] %= 2
        for fold in np.unique(folds[folds >= 0]):
            seen = np.delete(np.arange(len(rows)), order[folds == fold])
            yield self.fit(Rows(rows[seen], y[seen], weights[seen])), np.flatnonzero(folds == fold)


def as_table(rows: Array, frame_type: Any, columns: Any) -> Any:
    """Give rows back their column names, by which a pipeline may select."""
    return rows if frame_type is None else frame_type(dict(zip(columns, rows.T, strict=True)))


def _weight_parameter(estimator: Any) -> str | None:
    if isinstance(estimator, Pipeline) and not get_config()["enable_metadata_routing"]:
        name, last = estimator.steps[-1]
        inner = _weight_parameter(last)
        return inner and f"{name}__{inner}"
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None
