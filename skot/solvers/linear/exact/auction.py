"""The auction algorithm with ε-scaling (Peyré and Cuturi, 2019, §3.7), for any masses.

A row with unplaced mass bids it all on the column that is cheapest at the current prices. An overfull column
turns out its least willing rows, and raises its price past theirs. Every row so stays within about one
increment of its best choice, and the increment falls from round to round.
"""

import numpy as np

from skot._scaling import NEGLIGIBLE
from skot._typing import Array
from skot.backends.compiled.jit import strict

_SCALING = 6.0  # the increment's fall from round to round
_LAST_INCREMENT = 1e-12  # as a share of the costs' range
_BURST_WORK = 2**28  # operations between returns to Python, where Ctrl-C is heard


def hold_auction(costs: Array, a: Array, b: Array, max_iter: float) -> tuple[Array, Array, int]:
    """Return the plan, the column potential and the number of bids. Mass that finds no room stays out."""
    n, m = costs.shape
    n_iter = 0
    costs = costs - costs.min(axis=1, keepdims=True, initial=np.finfo(float).max)
    span = float(costs.max(where=costs < np.inf, initial=0)) or 1.0
    prices = np.zeros(m)
    increment = span
    assigned = np.zeros((m, n))
    while increment > _LAST_INCREMENT * span:
        increment /= _SCALING
        prices -= prices.min()
        # No price of a feasible problem rises further than the longest path could explain.
        limits = increment, span, prices.max() + 2 * (n + m) * span, NEGLIGIBLE * a.sum()
        assigned[:] = 0
        unplaced = a.copy()
        room = b.copy()
        levels = np.full(n, -np.inf)
        while unplaced.max() > limits[3] and room.max() > 0:
            burst = int(min(_BURST_WORK // (n + m), max_iter - n_iter))
            done = _bid(costs, a, assigned, unplaced, room, levels, prices, *limits, burst)
            n_iter += abs(done)
            if done < 0 or n_iter >= max_iter:
                return assigned.T, -prices, n_iter
    return assigned.T, -prices, n_iter


@strict
def _bid(
    costs: Array,
    a: Array,
    assigned: Array,
    unplaced: Array,
    room: Array,
    levels: Array,
    prices: Array,
    increment: float,
    span: float,
    ceiling: float,
    negligible: float,
    burst: int,
) -> int:
    """Return the number of bids, negated if prices ran away. A level is the most that a row will pay."""
    n, m = costs.shape
    waiting = np.empty(len(a), np.int64)
    n_waiting = 0
    for row in range(n):
        waiting[n_waiting] = row
        n_waiting += unplaced[row] > negligible
    n_open = np.count_nonzero(room)
    for done in range(burst):
        if not n_waiting or not n_open:
            return done
        n_waiting -= 1
        row = waiting[n_waiting]
        column = 0
        best = np.inf
        second = np.inf
        for j in range(m):
            total = costs[row, j] + prices[j]
            if total < second:
                second = max(total, best)
                if total < best:
                    column, best = j, total
        if best > ceiling:
            return -done - 1
        # A row that holds nothing may bid up to its second choice.
        worth = min(second, best + span) if unplaced[row] == a[row] else best
        levels[row] = worth + increment if worth >= levels[row] else levels[row]
        excess = unplaced[row] - room[column]
        was_open = room[column] > 0
        assigned[column, row] += unplaced[row]
        unplaced[row] = 0.0
        room[column] = max(-excess, 0.0)
        n_open -= was_open and excess >= 0
        while excess > 0:
            weakest = -1
            offer = np.inf
            for i in range(n):
                if assigned[column, i] > 0 and levels[i] - costs[i, column] < offer:
                    weakest = i
                    offer = levels[i] - costs[i, column]
            if weakest < 0:
                break
            amount = min(excess, assigned[column, weakest])
            was_waiting = unplaced[weakest] > negligible
            assigned[column, weakest] -= amount
            unplaced[weakest] += amount
            excess -= amount
            if offer >= prices[column]:
                prices[column] = offer + increment
            if unplaced[weakest] > negligible and not was_waiting:
                waiting[n_waiting] = weakest
                n_waiting += 1
    return burst
