"""Exact transport on a circle, for p >= 1.

Unrolled on a line, an optimal plan keeps the order of the mass, and only the shift between the two
cumulative functions is unknown. The cost is convex in it, so its slope can be bisected.
"""

from dataclasses import replace

import numpy as np

from skot._scaling import NEGLIGIBLE_FLOW
from skot._typing import Array
from skot.backends.compiled.jit import strict
from skot.measures.collection import Collection
from skot.solvers.closed_form.quantiles import Quantiles, Samples, by_directions, line_of, quantiles_of

_HALVINGS = 56  # enough to reach the last digit


def circle_distances(
    X: Collection, Y: Collection, rows: Array, columns: Array, period: float, p: float
) -> Array:
    (x_samples, i), (y_samples, j) = (np.unique(side, return_inverse=True) for side in (rows, columns))
    out = np.empty((len(rows), 1))
    _circle_distances(_in_turns(X, x_samples, period), _in_turns(Y, y_samples, period), i, j, float(p), out)
    return period * out[:, 0]


def great_circle_slices(
    X: Collection, Y: Collection, rows: Array, columns: Array, frames: Array, p: float
) -> Array:
    """Return W_p in radians along the circle that each (2, d) frame spans, as (n_pairs, n_frames)."""
    (x_samples, i), (y_samples, j) = (np.unique(side, return_inverse=True) for side in (rows, columns))
    x = Samples(X, x_samples)
    y = Samples(Y, y_samples)

    def task(some: Array) -> Array:
        out = np.empty((len(rows), len(some)))
        _circle_distances(x.quantiles(some, _turns), y.quantiles(some, _turns), i, j, float(p), out)
        return out

    return 2 * np.pi * by_directions(task, frames, x, y)


def _turns(frames: Array, vectors: Array, out: Array) -> Array:
    np.arctan2(frames[:, 0] @ vectors, frames[:, 1] @ vectors, out=out)
    return np.add(out / (2 * np.pi), 0.5, out=out)


def _in_turns(X: Collection, samples: Array, period: float) -> Quantiles:
    return quantiles_of(replace(X, points=X.points % period / period), samples, np.ones((1, 1)))


@strict
def _circle_distances(
    xs: Quantiles, ys: Quantiles, rows: Array, columns: Array, p: float, out: Array
) -> None:
    for direction in range(out.shape[1]):
        for k in range(len(rows)):
            first, second = line_of(xs, rows[k], direction), line_of(ys, columns[k], direction)
            out[k, direction] = _circle_distance(*first, *second, p)


@strict
def _circle_distance(x: Array, x_levels: Array, y: Array, y_levels: Array, p: float) -> float:
    gaps, masses, steps = np.empty((3, len(x) + len(y) + 2))
    low, high = -1.0, 1.0
    least = np.inf
    for _ in range(_HALVINGS):
        shift = (low + high) / 2
        count = _unroll(x, x_levels, y, y_levels, shift, gaps, masses, steps)
        distance, slope = _measure(gaps[:count], masses[:count], steps[:count], p)
        least = min(least, distance)
        low, high = (low, shift) if slope > 0 else (shift, high)
    return least


@strict
def _unroll(
    x: Array,
    x_levels: Array,
    y: Array,
    y_levels: Array,
    shift: float,
    gaps: Array,
    masses: Array,
    steps: Array,
) -> int:
    """List the moves when level t of x meets level t + shift of y, and how far y steps after each."""
    turn = np.floor(shift)
    i = j = 0
    count = 0
    reached = 0.0
    while j < len(y) - 1 and y_levels[j] + turn - shift <= 0:
        j += 1
    while i < len(x) and count < len(gaps):
        y_level = y_levels[j] + turn - shift
        level = min(x_levels[i], y_level)
        gaps[count] = y[j] + turn - x[i]
        masses[count] = level - reached
        steps[count] = 0.0
        if y_level <= x_levels[i]:
            before = y[j] + turn
            j, turn = (j + 1, turn) if j + 1 < len(y) else (0, turn + 1)
            steps[count] = y[j] + turn - before
        else:
            i += 1
        count = count + 1
        reached = level
    return count


@strict
def _measure(gaps: Array, masses: Array, steps: Array, p: float) -> tuple[float, float]:
    """Return W_p of these moves, and a number with the sign of its slope in the shift."""
    ahead = behind = unit = 0.0
    for k in range(len(gaps)):
        if masses[k] > NEGLIGIBLE_FLOW:
            ahead, behind = max(ahead, gaps[k]), max(behind, -gaps[k])
        if steps[k] > 0:
            unit = max(unit, abs(gaps[k]), abs(gaps[k] + steps[k]))
    largest = max(ahead, behind)
    if p == np.inf or largest == 0:
        return largest, ahead - behind
    total = slope = 0.0
    for k in range(len(gaps)):
        if masses[k] > NEGLIGIBLE_FLOW:
            total += masses[k] * _power(gaps[k] / largest, p)
        if steps[k] > 0:
            slope += _power((gaps[k] + steps[k]) / unit, p) - _power(gaps[k] / unit, p)
    return largest * total ** (1 / p), slope


@strict
def _power(gap: float, p: float) -> float:
    return abs(gap) if p == 1 else gap * gap if p == 2 else abs(gap) ** p
