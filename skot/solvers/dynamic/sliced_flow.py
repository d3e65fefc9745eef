"""The sliced Wasserstein flow (Peyré and Cuturi, 2019, equation 10.15), as a chain of maps for any row.

Each step matches quantiles along orthogonal directions, part of the way. It is monotone along each, so the
chain can be run backwards.
"""

from typing import TypedDict

import numpy as np

from skot._progress import steps
from skot._typing import Array
from skot.backends.compiled.jit import vectorised
from skot.backends.threads import map_and_sum, row_slices, serial_blas, thread_count

_ROWS_PER_TASK = 4096
_TIE = 1e-9
# Fewer rows than this in a tail show mostly noise, unless a gap sets them apart.
_LEAST_TAIL_ROWS = 8
# A gap is wide beside this share of the range of the middle 80 % of the mass.
_WIDE_GAP, _MAX_GAPS = 0.4, 3
_EXTRA_KNOTS = 4 * _MAX_GAPS


class SlicedFlow(TypedDict):
    centres: Array  # of the source and of the target
    directions: Array  # (n_steps, n_directions, d)
    knots: Array  # (2, n_steps, n_directions, n_quantiles): before and after each step


def _quantile_function(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the level at the middle of each value's mass, and the values, ascending."""
    if weights.min() == weights.max():
        values = np.sort(values)
    else:
        order = np.argsort(values)
        values, weights = values[order], weights[order]
    return np.cumsum(weights) - weights / 2, values


def _usual_levels(count: int, n_rows: int) -> Array:
    """Return the middles of `count` equal shares, and beyond them levels that halve towards each end."""
    tail = 0.5 / count / 2.0 ** np.arange(1, np.log2(max(n_rows / (count * _LEAST_TAIL_ROWS), 1)) + 1)
    return np.concatenate([tail, (np.arange(count) + 0.5) / count, 1 - tail])


def _levels_at_gaps(levels: Array, values: Array, least_tail: float) -> Array:
    """Return those on both sides of the widest gaps. A segment across one would smear a far tail."""
    gaps = np.diff(values)
    wide = np.flatnonzero(gaps > _WIDE_GAP * np.ptp(np.interp([0.1, 0.9], levels, values)))
    wide = wide[np.abs((levels[wide] + levels[wide + 1]) / 2 - 0.5) <= 0.5 - least_tail]
    wide = wide[np.argsort(-gaps[wide])[:_MAX_GAPS]]
    return np.concatenate([levels[wide], levels[wide + 1]])


def _knots(
    source: tuple[Array, Array], target: tuple[Array, Array], usual: Array, least_tail: float, step: float
) -> Array:
    """Pair quantiles, merging those of one atom. The last pair is repeated to fill the array."""
    at_gaps = [_levels_at_gaps(*side, least_tail) for side in (source, target)]
    levels = np.unique(np.concatenate([usual, *at_gaps]))
    before, goal = np.interp(levels, *source), np.interp(levels, *target)
    starts = np.flatnonzero(np.diff(before, prepend=-np.inf) > _TIE * (np.ptp(before) + np.ptp(goal)))
    before, merged = np.add.reduceat([before, goal], starts, axis=1) / np.diff(starts, append=len(goal))
    places = np.minimum(np.arange(len(usual) + _EXTRA_KNOTS), len(starts) - 1)
    return np.array([before, before + step * (merged - before)])[:, places]


def fit_flow(
    X: Array, a: Array, Y: Array, b: Array, shape: tuple[int, int, int], step: float, rng: np.random.Generator
) -> SlicedFlow:
    """Learn `shape[0]` steps, each on `shape[1]` directions with up to `shape[2]` quantiles.

    More than twice the root of the number of rows would fit their noise.
    """
    n_steps, width, count = shape
    centres = np.array([a @ X, b @ Y])
    X, Y = X - centres[0], Y - centres[1]
    usual = _usual_levels(min(count, len(X), int(2 * len(X) ** 0.5)), len(X))
    directions = np.empty((n_steps, width, X.shape[1]))
    knots = np.empty((2, n_steps, width, len(usual) + _EXTRA_KNOTS))
    with serial_blas():
        for k in steps(range(n_steps), "steps", n_steps):
            directions[k] = np.linalg.qr(rng.normal(size=(X.shape[1], width)))[0].T
            projections = zip(directions[k] @ X.T, directions[k] @ Y.T, strict=True)
            for line, (source, target) in enumerate(projections):
                quantiles = _quantile_function(source, a), _quantile_function(target, b)
                knots[:, k, line] = _knots(*quantiles, usual, 0.5 / count, step)
            _follow_in_place(X, directions[k : k + 1], *knots[:, k : k + 1])
    return SlicedFlow(centres=centres, directions=directions, knots=knots)


def follow(flow: SlicedFlow, points: Array, inverse: bool) -> Array:
    order = slice(None, None, -1 if inverse else 1)
    start, end = flow["centres"][order]
    moved = np.subtract(points, start, order="C")
    _follow_in_place(moved, flow["directions"][order], *flow["knots"][order, order])
    return moved + end


def _follow_in_place(points: Array, directions: Array, before: Array, after: Array) -> None:
    chain = [np.require(part, np.float64, ["C", "W"]) for part in (directions, before, after)]
    tasks = row_slices(len(points), 1 + len(points) // _ROWS_PER_TASK)
    map_and_sum(lambda rows: (_follow(points[rows], *chain), 0), tasks, thread_count())


@vectorised
def _follow(points: Array, directions: Array, before: Array, after: Array) -> None:
    """Interpolate between the knots; beyond them, move as the outermost one does."""
    n, d = points.shape
    count = before.shape[2]
    columns = points.T.copy()
    along = np.empty(n)
    below = np.empty(n, np.uint32)
    for k in range(len(directions)):
        for line in range(directions.shape[1]):
            direction, knots, images = directions[k, line], before[k, line], after[k, line]
            for i in range(n):
                along[i], below[i] = 0.0, 0
            for axis in range(d):
                for i in range(n):
                    along[i] += direction[axis] * columns[axis, i]
            # All rows bisect together, without branches.
            span = count
            while span > 1:
                half = np.uint32(span // 2)
                for i in range(n):
                    below[i] += half * np.uint32(knots[below[i] + half] <= along[i])
                span -= span // 2
            for i in range(n):
                low, high = below[i], min(below[i] + 1, count - 1)
                gap = knots[high] - knots[low]
                share = max(along[i] - knots[low], 0.0) / gap if gap > 0 else 0.0
                along[i] = (1 - share) * (images[low] - knots[low]) + share * (images[high] - knots[high])
            for axis in range(d):
                for i in range(n):
                    columns[axis, i] += direction[axis] * along[i]
    for i in range(n):
        for axis in range(d):
            points[i, axis] = columns[axis, i]
