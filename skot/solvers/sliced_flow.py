"""The sliced Wasserstein flow (book, equation 10.15), kept as a chain of maps that any row can follow.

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


class Flow(TypedDict):
    centres: Array  # of the source and of the target
    directions: Array  # (n_steps, n_directions, d)
    knots: Array  # (2, n_steps, n_directions, n_quantiles): before and after each step


def _quantiles(values: Array, weights: Array, count: int) -> Array:
    """Return the middle of each of `count` equal shares. A mean would spread an outlier over many rows."""
    if weights.min() == weights.max():
        values = np.sort(values)
    else:
        order = np.argsort(values)
        values, weights = values[order], weights[order]
    return np.interp((np.arange(count) + 0.5) / count, np.cumsum(weights) - weights / 2, values)


def _knots(before: Array, goal: Array, step: float) -> Array:
    """Pair quantiles, merging those of one atom. The last pair is repeated to fill the array."""
    starts = np.flatnonzero(np.diff(before, prepend=-np.inf) > _TIE * (np.ptp(before) + np.ptp(goal)))
    before, merged = np.add.reduceat([before, goal], starts, axis=1) / np.diff(starts, append=len(goal))
    return np.array([before, before + step * (merged - before)])[
        :, np.minimum(np.arange(len(goal)), len(starts) - 1)
    ]


def fit_flow(
    X: Array, a: Array, Y: Array, b: Array, shape: tuple[int, int, int], step: float, rng: np.random.Generator
) -> Flow:
    """Learn `shape[0]` steps, each on `shape[1]` directions with `shape[2]` quantiles."""
    (n_steps, width, count), centres = shape, np.array([a @ X, b @ Y])
    X, Y = X - centres[0], Y - centres[1]
    directions, knots = np.empty((n_steps, width, X.shape[1])), np.empty((2, *shape))
    with serial_blas():
        for k in steps(range(n_steps), "steps", n_steps):
            directions[k] = np.linalg.qr(rng.normal(size=(X.shape[1], width)))[0].T
            for line, (source, target) in enumerate(
                zip(directions[k] @ X.T, directions[k] @ Y.T, strict=True)
            ):
                knots[:, k, line] = _knots(_quantiles(source, a, count), _quantiles(target, b, count), step)
            _follow_in_place(X, directions[k : k + 1], *knots[:, k : k + 1])
    return Flow(centres=centres, directions=directions, knots=knots)


def follow(flow: Flow, points: Array, inverse: bool) -> Array:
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
    (n, d), count = points.shape, before.shape[2]
    columns, along, below = points.T.copy(), np.empty(n), np.empty(n, np.uint32)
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
