"""The coordinates in which two domains are compared."""

from typing import NamedTuple

import numpy as np
from sklearn.utils.extmath import randomized_svd

from skot._typing import Array
from skot.metrics.shift.samples import Sample

_MAX_DIMENSION = 128
_NEIGHBOURS = 5
_COLUMN_FOLDS = 3
# Every column that varies keeps this much of the mean importance.
_LEAST_IMPORTANCE = 0.02
# The columns' own units are kept if they leave this much of the agreement between neighbours' classes.
_SENSIBLE_UNITS = 0.8


class Space(NamedTuple):
    """Scaled columns, projected on their principal axes if they are many."""

    centre: Array
    scales: Array
    axes: Array | None = None

    def embed(self, rows: Array) -> Array:
        scaled = (rows - self.centre) * self.scales
        return scaled if self.axes is None else scaled @ self.axes


def learn_space(source: Sample, target: Sample, use_units: bool) -> Space:
    """Weigh each column by what it says of the classes, and by what the other columns say of it.

    Standardising alone would raise columns of mere noise to the level of the others. The result does not
    depend on units, unless `use_units` lets them count for half where they serve the source's classes too.
    """
    variances = (source.variances + target.variances) / 2
    # A column that one domain holds constant, as when it was not measured there, cannot pair their rows.
    counts = (source.variances > 0) & (target.variances > 0)
    counts = counts if counts.any() else variances > 0
    precisions = np.divide(1, variances, out=np.zeros_like(variances), where=counts)
    standardised = [(one.rows - one.mean) * np.sqrt(precisions) for one in (source, target)]
    class_means = source.indicators.T * source.weights @ standardised[0] / source.shares[:, None]
    relevance = _relative(source.shares @ class_means**2)
    smoothness = np.prod([_smoothness(rows, relevance + _LEAST_IMPORTANCE) for rows in standardised], axis=0)
    importance = (relevance + _relative(smoothness)) / 2 + _LEAST_IMPORTANCE
    squares = importance * precisions / importance.sum()
    if use_units and counts.any():
        blend = (squares + counts / variances[counts].sum()) / 2
        centred = source.rows - source.mean
        with_units, without = (
            class_agreement(centred * np.sqrt(one), source.classes) for one in (blend, squares)
        )
        squares = blend if with_units >= _SENSIBLE_UNITS * without else squares
    space = Space(source.mean, np.sqrt(squares))
    if len(squares) <= _MAX_DIMENSION:
        return space
    pooled = space.embed(np.vstack([source.rows, target.rows]))
    axes = randomized_svd(pooled, min(_MAX_DIMENSION, len(pooled)), n_iter=3, random_state=0)[2]
    return Space(space.centre, space.scales, axes.T)


def _relative(values: Array) -> Array:
    values = values + 1e-9  # Rounding noise must not pass for a preference.
    return values / values.mean()


def _smoothness(rows: Array, importance: Array) -> Array:
    """Return each column's covariance between rows that are neighbours by other columns."""
    found = np.zeros(rows.shape[1])
    if min(rows.shape) < 2:
        return found
    folds = np.argsort(np.argsort(-importance.round(9), kind="stable")) % _COLUMN_FOLDS
    for fold in np.unique(folds):
        others = rows[:, folds != fold] * np.sqrt(importance[folds != fold])
        own = rows[:, folds == fold]
        found[folds == fold] = np.mean(own * (neighbour_weights(others, _NEIGHBOURS) @ own), axis=0)
    return np.maximum(found, 0)


def squared_distances(X: Array, Y: Array) -> Array:
    # Two more columns let one matrix product add the squared norms too.
    left = np.column_stack([X, np.sum(X**2, axis=1), np.ones(len(X))])
    right = np.column_stack([-2 * Y, np.ones(len(Y)), np.sum(Y**2, axis=1)])
    distances = left @ right.T
    return np.maximum(distances, 0, out=distances)


def neighbour_weights(points: Array, count: int) -> Array:
    """Return the matrix that averages each point's nearest others. Ties all count, whatever the rounding."""
    if len(points) == 1:
        return np.ones((1, 1))
    distances = squared_distances(points, points)
    tolerance = 1e-10 * distances.mean()
    np.fill_diagonal(distances, np.inf)
    last = min(count, len(points) - 1) - 1
    are_near = distances <= np.partition(distances, last, axis=1)[:, last, None] + tolerance
    return are_near / are_near.sum(axis=1, keepdims=True)


def class_agreement(points: Array, classes: Array) -> float:
    """Return how often neighbours share their class, from 0 at chance to 1."""
    indicators = np.eye(classes.max() + 1)[classes]
    return max(kappa(indicators, neighbour_weights(points, _NEIGHBOURS) @ indicators), 0.0)


def kappa(first: Array, second: Array) -> float:
    """Return Cohen's kappa between two tables of class probabilities; 0 if both name one class alone."""
    chance = first.mean(axis=0) @ second.mean(axis=0)
    return float((np.mean(np.sum(first * second, axis=1)) - chance) / (1.02 - chance))
