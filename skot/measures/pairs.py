"""Pairs of small samples, in the form in which compiled loops read them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skot._typing import Array
from skot.backends import Formula
from skot.backends.compiled.costs import cost_row
from skot.backends.compiled.jit import frozen, vectorised
from skot.backends.threads import map_and_sum, thread_count
from skot.measures.collection import Collection

_STORED, _COSINE = int(Formula.STORED), int(Formula.COSINE)
# Work is counted in entries of cost matrices. In this dimension one takes as long to compute as to solve.
_MIN_PARALLEL_WORK = 2**14
_MAX_RUN_WORK = 2**22
_DIMENSIONS_PER_SOLVE = 128


class Side(NamedTuple):
    starts: Array
    atoms: Array
    weights: Array
    points: Array


class Pairs(NamedTuple):
    """Sample `rows[k]` of `x` and sample `columns[k]` of `y`, under a ground cost."""

    x: Side
    y: Side
    rows: Array
    columns: Array
    formula: int
    table: Array  # of the costs between atoms, if the formula is STORED


def pairs_of(X: Collection, Y: Collection, rows: Array, columns: Array, formula: Formula) -> Pairs:
    x, y = (Side(*map(frozen, (one.starts, one.atoms, one.weights, one.points))) for one in (X, Y))
    rows, columns = (frozen(np.ascontiguousarray(samples, np.int64)) for samples in (rows, columns))
    table = frozen(np.empty((0, 0)) if X.table is None else X.table)
    return Pairs(x, y, rows, columns, int(formula), table)


def loop_over_pairs(
    loop: Callable[..., Any],
    pairs: Pairs,
    suits: Callable[[Array, Array], Array],
    *arguments: Any,
    effort: int = 1,
) -> None:
    """Call `loop(pairs, run, *arguments)` on the pairs whose sizes suit it, in threads.

    A run lists positions among the pairs, and is short enough for Ctrl-C, if a pair takes `effort` times
    as long as an exact solve.
    """
    n = pairs.x.starts[pairs.rows + 1] - pairs.x.starts[pairs.rows]
    m = pairs.y.starts[pairs.columns + 1] - pairs.y.starts[pairs.columns]
    chosen = np.flatnonzero(suits(n, m))
    work = effort * int(n[chosen] @ m[chosen]) * (1 + pairs.x.points.shape[1] // _DIMENSIONS_PER_SOLVE)
    n_threads = thread_count() if work >= _MIN_PARALLEL_WORK and len(chosen) > 1 else 1
    n_runs = min(n_threads * (1 + work // (n_threads * _MAX_RUN_WORK)), len(chosen))
    runs = [chosen[first::n_runs].copy() for first in range(n_runs)]
    map_and_sum(lambda run: (loop(pairs, run, *arguments), 0), runs, n_threads)


@vectorised
def load_pair(pairs: Pairs, k: int) -> tuple[Array, Array, Array]:
    """Return the cost matrix and the weights of pair k."""
    x_atoms, a = sample_of(pairs.x, pairs.rows[k])
    y_atoms, b = sample_of(pairs.y, pairs.columns[k])
    costs = np.empty((len(a), len(b)))
    if pairs.formula == _STORED:
        for i in range(len(a)):
            row = pairs.table[x_atoms[i]]
            for j in range(len(b)):
                costs[i, j] = row[y_atoms[j]]
    else:
        _fill_from_points(
            pairs.formula, pairs.x.points, x_atoms, transposed_points(pairs.y.points, y_atoms), costs
        )
    return costs, a, b


@vectorised
def sample_of(side: Side, i: int) -> tuple[Array, Array]:
    first, last = side.starts[i], side.starts[i + 1]
    return side.atoms[first:last], side.weights[first:last].copy()


@vectorised
def transposed_points(points: Array, atoms: Array) -> Array:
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
        x = points[atoms[i]]
        row = costs[i]
        square = 0.0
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
