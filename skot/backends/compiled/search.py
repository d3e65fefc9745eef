"""The cheapest columns of each row: pricing for the simplex, c-transforms and nearest neighbours."""

import numpy as np

from skot._arrays import GOLDEN_STEP
from skot._typing import Array
from skot.backends.compiled.costs import cost_row, unpack
from skot.backends.compiled.intrinsics import smaller
from skot.backends.compiled.jit import vectorised
from skot.backends.protocol import CostRows


def cheapest(rows: CostRows, g: Array, k: int, ceiling: Array) -> tuple[Array, Array]:
    columns, costs = np.empty((len(ceiling), k), np.int64), np.empty((len(ceiling), k))
    _cheapest(*unpack(rows), g, ceiling, columns, costs)
    return columns, costs


@vectorised
def insert(values: Array, labels: Array, value: float, label: int) -> None:
    """Put `value` into the sorted `values`, pushing out the last."""
    place = len(values) - 1
    while place > 0 and values[place - 1] > value:
        values[place], labels[place] = values[place - 1], labels[place - 1]
        place -= 1
    values[place], labels[place] = value, label


@vectorised
def _lane_minima(costs: Array, g: Array, out: Array) -> None:
    """Take the least reduced cost over each lane: the columns that are equal modulo `len(out)`."""
    for lane in range(len(out)):
        out[lane] = np.inf
    for start in range(0, len(g), len(out)):
        some_costs, some_g = costs[start : start + len(out)], g[start : start + len(out)]
        for lane in range(len(some_g)):
            out[lane] = smaller(out[lane], some_costs[lane] - some_g[lane])


@vectorised
def _cheapest(
    formula: int, left: Array, right: Array, g: Array, ceiling: Array, columns: Array, found_costs: Array
) -> None:
    """Find the k best lanes in a vectorised pass; the k best columns all lie in those."""
    n, k = columns.shape
    m = len(g)
    n_lanes = min(m, 64 * (1 + int(np.sqrt(k * m) / 64)))
    buffer = np.empty(m)
    minima = np.empty(n_lanes)
    best = np.empty(k)
    lanes = np.empty(k, np.int64)
    for i in range(n):
        costs = cost_row(formula, left, right, i, buffer)
        chosen = columns[i]
        _lane_minima(costs, g, minima)
        for place in range(k):
            best[place] = ceiling[i]
            lanes[place] = -1
        # Each row starts elsewhere, so that tied rows do not all pick the same columns.
        lane = int(i * GOLDEN_STEP % 1 * n_lanes)
        for _ in range(n_lanes):
            if minima[lane] < best[k - 1]:
                insert(best, lanes, minima[lane], lane)
            lane = lane + 1 if lane + 1 < n_lanes else 0
        bound = best[k - 1]
        for place in range(k):
            best[place] = ceiling[i]
            chosen[place] = -1
        for first in lanes:
            for j in range(first, m if first >= 0 else first, n_lanes):
                reduced = costs[j] - g[j]
                if reduced <= bound and reduced < best[k - 1]:
                    insert(best, chosen, reduced, j)
        for place in range(k):
            found_costs[i, place] = costs[chosen[place]] if chosen[place] >= 0 else np.inf
