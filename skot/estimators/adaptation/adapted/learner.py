"""The user's estimator, trained and asked in the terms that it expects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from skot._frames import take_rows
from skot._typing import Array
from skot._warnings import warn
from skot.estimators.adaptation.adapted.originals import Originals
from skot.estimators.adaptation.predictor import class_probabilities, rows_in_proportion

# With the final fit, that makes five.
FOLDS = 4
_ENOUGH_HELD_OUT = 1000


class Rows(NamedTuple):
    X: Array  # coordinates
    y: Array  # responses or class indices
    weights: Array
    numbers: Array  # among the `Originals`

    def take(self, chosen: Array) -> "Rows":
        return Rows(*(field[chosen] for field in self))


@dataclass(frozen=True)
class Learner:
    estimator: Any
    classes: Array | None
    originals: Originals

    @property
    def learns_probabilities(self) -> bool:
        """Whether a row can be shared among classes, by weights."""
        return hasattr(self.estimator, "predict_proba") and _weight_parameter(self.estimator) is not None

    def fit(self, training: Rows) -> Any:
        table = self.originals.rows(training.numbers, training.X)
        return fit_clone(self.estimator, self.classes, table, training.y, training.weights)

    def answer(self, fitted: Any, numbers: Array, points: Array) -> Array:
        """Return a column for each response, or the probability of each class."""
        rows = self.originals.rows(numbers, points)
        if self.classes is None:
            return np.reshape(fitted.predict(rows), (len(numbers), -1))
        return class_probabilities(fitted, rows, self.classes)

    def folds(self, source: Rows, order: Array) -> Iterator[tuple[Any, Array]]:
        """Yield fits, and the places in `order`, a sample of the rows, of those that each has not seen."""
        rows, y = source.X, source.y
        folds = np.arange(len(order)) % FOLDS
        if self.classes is not None:  # Every fit must know every class.
            folds[np.bincount(y[order])[y[order]] < 2] = -1
        # Where rows are many, two fits that each hold out half of the sample tell as much.
        if len(rows) >= FOLDS * _ENOUGH_HELD_OUT:
            folds[folds > 0] %= 2
        for fold in np.unique(folds[folds >= 0]):
            seen = np.delete(np.arange(len(rows)), order[folds == fold])
            yield self.fit(source.take(seen)), np.flatnonzero(folds == fold)


def fit_clone(estimator: Any, classes: Array | None, table: Any, y: Array, weights: Array) -> Any:
    """Fit a clone, on rows repeated in proportion if it takes no weights. y indexes the classes, if any."""
    labels = y if classes is None else classes[y]
    if np.allclose(weights, 1):
        return clone(estimator).fit(table, labels)
    if (name := _weight_parameter(estimator)) is not None:
        return clone(estimator).fit(table, labels, **{name: weights})
    chosen = rows_in_proportion(weights, None if classes is None else y)
    try:
        return clone(estimator).fit(take_rows(table, chosen), labels[chosen])
    except ValueError as error:  # As when too few rows of a class are left for its covariance.
        chosen = np.flatnonzero(weights)
        fitted = clone(estimator).fit(take_rows(table, chosen), labels[chosen])
        warn(f"estimator failed on rows repeated by weight, and was trained without weights: {error}")
        return fitted


def _weight_parameter(estimator: Any) -> str | None:
    if isinstance(estimator, Pipeline) and not get_config()["enable_metadata_routing"]:
        name, last = estimator.steps[-1]
        inner = _weight_parameter(last)
        return inner and f"{name}__{inner}"
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None
