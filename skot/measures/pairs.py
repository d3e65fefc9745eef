"""Pairs of small samples, in the form in which compiled loops read them."""

from typing import NamedTuple

import numpy as np

from skot._typing import Array
from skot.backends import Formula
from skot.backends.compiled.costs import cost_row
from skot.backends.compiled.jit import frozen, vectorised
from skot.measures.collection import Collection

_STORED, _COSINE = int(Formula.STORED), int(Formula.COSINE)


class Side(NamedTuple):
    starts: Array
    atoms: Array
    weights: Array
    points: Array


class Pairs(NamedTuple):
    """Sample `rows[k]` of `x` and sample `columns[k]` of `y`, under a ground cost raised to `power`."""

    x: Side
    y: Side
    rows: Array
    columns: Array
    formula: int
    table: Array  # of the costs between atoms, if the formula is STORED
    power: float


def side_of(X: Collection) -> Side:
    return Side(*map(frozen, (X.starts, X.atoms, X.weights, X.points)))


@vectorised
def load_pair(pairs: Pairs, k: int) -> tuple[Array, Array, Array]:
    """Return the cost matrix and the weights of pair k."""
    x_atoms, a = _sample(pairs.x, pairs.rows[k])
    y_atoms, b = _sample(pairs.y, pairs.columns[k])
    costs = np.empty((len(a), len(b)))
    if pairs.formula == _STORED:
        for i in range(len(a)):
            row = pairs.table[x_atoms[i]]
            for j in range(len(b)):
                costs[i, j] = row[y_atoms[j]]
    else:
        _fill_from_points(pairs.formula, pairs.x.points, x_atoms, _transposed(pairs.y.points, y_atoms), costs)
    for i in range(len(a) if pairs.power != 1 else 0):
        for j in range(len(b)):
            costs[i, j] = costs[i, j] ** 2 if pairs.power == 2 else costs[i, j] ** pairs.power
    return costs, a, b


@vectorised
def _sample(side: Side, i: int) -> tuple[Array, Array]:
    first, last = side.starts[i], side.starts[i + 1]
    return side.atoms[first:last], side.weights[first:last].copy()


@vectorised
def _transposed(points: Array, atoms: Array) -> Array:
    out = np.empty((points.shape[1], len(atoms)))
    for j in range(len(atoms)):
        for axis in range(len(out)):
            out[axis, j] = points[atoms[j], axis]
    return out


@vectorised
def _fill_from_points(formula: int, points: Array, atoms: Array, right: Array, costs: Array) -> None:
    if formula != _COSINE:
        for i in range(len(atoms)):
            cost_row(formula, points, right, atoms[i], costs[i])
        return
    squares = np.empty(right.shape[1])
    for i in range(len(atoms)):
        x, row, square = points[atoms[i]], costs[i], 0.0
        for j in range(len(row)):
            row[j] = squares[j] = 0.0
        for axis in range(len(x)):
            square += x[axis] ** 2
            for j in range(len(row)):
                row[j] += x[axis] * right[axis, j]
                squares[j] += right[axis, j] ** 2
        for j in range(len(row)):
            lengths = np.sqrt(square) * np.sqrt(squares[j])
            cost = 1 - row[j] / lengths if lengths > 0 else 1.0
            row[j] = cost if cost > 1e-15 else 0.0
