"""Starts that break symmetries, by pinning a few pairs of points."""

from typing import Any

import numpy as np

from skot._typing import Array
from skot.backends.compiled.jit import in_place, strict

MAX_ANCHORS, _FEW_ANCHORS = 12, 3
_TIE_BREAK = 1e-3  # the anchors' weight in the start that only breaks ties
_TIE = 1e-9
_ROUNDING = 1e-12


def anchor_draws(n_starts: int, rng: Any) -> Array:
    """Draw all the chance that the starts need, one row each, so that compiled loops have no random state."""
    return rng.uniform(size=(n_starts, 2 * MAX_ANCHORS))


@strict
def anchored_costs(left: Array, right: Array, alpha: float, local: Array, start: int, draws: Array) -> Array:
    """Pin a few pairs, one after another, and add to `local` how badly the other pairs agree with them.

    Start 0 only breaks ties. Even starts pin the row with the least choice to the column that fits it best,
    which finds isomorphisms. Odd ones pin fewer, and begin with the better of two drawn columns.
    """
    n, m = local.shape
    is_drawn = start % 2 == 1
    mismatch = np.zeros((n, m))
    is_free = np.ones(m, np.bool_)
    n_anchors = min(n, m, _FEW_ANCHORS if is_drawn else MAX_ANCHORS)
    order = np.arange(n)
    for s in range(n_anchors):
        k = s + int(draws[2 * s] * (n - s))
        if s and not is_drawn:
            k = _most_constrained(mismatch, local, is_free, order, s, k)
        i, order[k] = order[k], order[s]
        first = int(draws[2 * s + 1] * m)
        j = 0
        least = np.inf
        for offset in range(0, m, (m + 1) // 2 if is_drawn and not s else 1):
            column = (first + offset) % m
            cost = local[i, column] + alpha * mismatch[i, column] / max(s, 1)
            if is_free[column] and cost + _TIE * abs(cost) < least:
                j, least = column, cost
        is_free[j] = False
        for k in range(n):
            for column in range(m):
                outgoing = np.square(left[k, i] - right[column, j])
                mismatch[k, column] += (outgoing + np.square(left[i, k] - right[j, column])) / 2
    weight = alpha / n_anchors * (1.0 if start else _TIE_BREAK)
    for i in range(n):
        for j in range(m):
            mismatch[i, j] = local[i, j] + weight * mismatch[i, j]
    return mismatch


@in_place
def _most_constrained(
    mismatch: Array, local: Array, is_free: Array, order: Array, first: int, default: int
) -> int:
    """Return the place in `order`, from `first` on, of the row that the fewest columns fit perfectly."""
    best = default
    fewest = len(is_free) + 1
    for place in range(first, len(order)):
        row = order[place]
        count = 0
        for j in range(len(is_free)):
            count += is_free[j] & (mismatch[row, j] == 0) & (local[row, j] < _ROUNDING)
        if 0 < count < fewest:
            best, fewest = place, count
    return best
