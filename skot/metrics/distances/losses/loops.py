"""What the compiled loops over a batch share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skot._scaling import NEGLIGIBLE
from skot._typing import Array
from skot.backends import Formula
from skot.backends.compiled.jit import vectorised
from skot.measures.pairs import Pairs, loop_over_pairs, pairs_of, sample_of, transposed_points
from skot.metrics.distances.losses.batch import Batch, Evaluation, Wanted

_FORMULAS = Formula.SQEUCLIDEAN, Formula.EUCLIDEAN, Formula.CITYBLOCK
_EUCLIDEAN, _CITYBLOCK = int(Formula.EUCLIDEAN), int(Formula.CITYBLOCK)
_MAX_SIDE = 640  # A larger pair is quicker by the general solvers, which share it among the threads.


class Slopes(NamedTuple):
    """Those of one side, by atom. Each is empty unless it is wanted."""

    points: Array
    weights: Array


def run_loop(
    loop: Callable[..., None], formula: Formula | None, batch: Batch, wanted: Wanted, *settings: Any
) -> Evaluation:
    """Call `loop(pairs, run, *settings, values, x_slopes, y_slopes)` on the pairs that suit it."""
    found = batch.blank(wanted)
    if formula not in _FORMULAS:
        return found
    assert formula is not None
    # Loops skip the points without weight, and so cannot give the slope in that weight.
    is_whole = np.ones(len(batch), bool)
    for weights, is_wanted in zip((batch.a, batch.b), wanted[2:], strict=True):
        is_whole &= not is_wanted or (weights > NEGLIGIBLE).all(axis=1)
    positions = np.arange(len(batch))
    pairs = pairs_of(*batch.collections, positions, positions, formula)
    outputs = found.values, _flat(*found.slopes[0::2]), _flat(*found.slopes[1::2])
    loop_over_pairs(loop, pairs, lambda n, m: is_whole & (np.maximum(n, m) <= _MAX_SIDE), *settings, *outputs)
    return found


def _flat(points: Array | None, weights: Array | None) -> Slopes:
    return Slopes(
        np.empty((0, 0)) if points is None else points.reshape(-1, points.shape[2]),
        np.empty(0) if weights is None else weights.reshape(-1),
    )


@vectorised
def to_itself(pairs: Pairs, is_second: bool) -> Pairs:
    """Pair each sample of one side with itself."""
    side = pairs.y if is_second else pairs.x
    return Pairs(side, side, pairs.rows, pairs.rows, pairs.formula, pairs.table)


@vectorised
def add_weight_slopes(pairs: Pairs, k: int, is_second: bool, factor: float, terms: Array, out: Array) -> None:
    side = pairs.y if is_second else pairs.x
    for i in range(len(terms) if len(out) else 0):
        out[side.atoms[side.starts[k] + i]] += factor * terms[i]


@vectorised
def add_point_slopes(
    pairs: Pairs, k: int, costs: Array, factor: float, weights: Array, x_out: Array, y_out: Array
) -> None:
    """Add the gradients of `factor Σ weights_ij C_ij`, and overwrite the weights. A norm is flat at 0."""
    if not (len(x_out) or len(y_out)):
        return
    x_atoms, y_atoms = sample_of(pairs.x, k)[0], sample_of(pairs.y, k)[0]
    right = transposed_points(pairs.y.points, y_atoms)
    received = np.zeros(right.shape)
    n, m = costs.shape
    for i in range(n):
        for j in range(m if pairs.formula == _EUCLIDEAN else 0):
            weights[i, j] = weights[i, j] / (2 * costs[i, j]) if costs[i, j] > 0 else 0.0
        for axis in range(len(right)):
            x = pairs.x.points[x_atoms[i], axis]
            total = 0.0
            for j in range(m):
                gap = x - right[axis, j]
                sign = (1.0 if gap > 0 else 0.0) - (1.0 if gap < 0 else 0.0)
                term = weights[i, j] * (sign if pairs.formula == _CITYBLOCK else 2 * gap)
                total += term
                received[axis, j] += term
            if len(x_out):
                x_out[x_atoms[i], axis] += factor * total
    for j in range(m if len(y_out) else 0):
        for axis in range(len(right)):
            y_out[y_atoms[j], axis] -= factor * received[axis, j]


@vectorised
def inner(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        for j in range(first.shape[1]):
            total += first[i, j] * second[i, j]
    return total
