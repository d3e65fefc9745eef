"""Dual ascent (Peyré and Cuturi, 2019, §3.6): the Hungarian method, for any masses.

The potentials stay feasible and the plan stays on their tight pairs. Each step raises the potentials of all
that a source can reach, until a tight path leads from it to a column with room, and sends mass along that.
"""

import numpy as np

from skot._scaling import NEGLIGIBLE
from skot._typing import Array
from skot.backends.compiled.jit import strict
from skot.geometry.base import finite

_BURST_WORK = 2**28  # operations between returns to Python, where Ctrl-C is heard


def ascend_duals(costs: Array, a: Array, b: Array, max_iter: float) -> tuple[Array, Array, int]:
    """Return the plan, the column potential and the number of paths. Mass that has no path stays out."""
    f = finite(costs.min(axis=1))
    g = finite((costs - f[:, None]).min(axis=0))
    received = np.zeros(costs.T.shape)
    supply = a.copy()
    room = b.copy()
    n_iter = 0
    while n_iter < max_iter:
        burst = int(min(_BURST_WORK // costs.size + 1, max_iter - n_iter))
        done = _augment(costs, received, supply, room, f, g, NEGLIGIBLE * a.sum(), burst)
        n_iter += done
        if done < burst:
            break
    return received.T, g, n_iter


@strict
def _augment(
    costs: Array,
    received: Array,
    supply: Array,
    room: Array,
    f: Array,
    g: Array,
    negligible: float,
    burst: int,
) -> int:
    n, m = costs.shape
    row_before = np.empty(m, np.int64)
    column_before = np.empty(n, np.int64)
    source = 0
    for done in range(burst):
        while source < n and supply[source] <= negligible:
            source += 1
        end = -1 if source == n else _search(costs, received, room, f, g, source, row_before, column_before)
        if end < 0:
            return done
        amount = min(supply[source], room[end])
        row = row_before[end]
        while row != source:
            amount = min(amount, received[column_before[row], row])
            row = row_before[column_before[row]]
        supply[source] -= amount
        room[end] -= amount
        while end >= 0:
            row = row_before[end]
            received[end, row] += amount
            end = -1 if row == source else column_before[row]
            if end >= 0:
                received[end, row] -= amount
    return burst


@strict
def _search(
    costs: Array,
    received: Array,
    room: Array,
    f: Array,
    g: Array,
    source: int,
    row_before: Array,
    column_before: Array,
) -> int:
    """Run Dijkstra's search on the slacks, and move the potentials. Return the column with room, or -1."""
    n, m = costs.shape
    row_level, column_level, tentative = np.full(n, np.inf), np.full(m, np.inf), np.full(m, np.inf)
    reached = np.full(n, source)
    n_reached = 1
    n_scanned = 0
    level = 0.0
    row_level[source] = 0.0
    while True:
        for row in reached[n_scanned:n_reached]:
            for j in range(m):
                through = level + (costs[row, j] - f[row] - g[j])
                if through < tentative[j] and column_level[j] == np.inf:
                    tentative[j], row_before[j] = through, row
        n_scanned = n_reached
        column = np.argmin(tentative)
        if tentative[column] == np.inf:
            return -1
        level = column_level[column] = tentative[column]
        tentative[column] = np.inf
        if room[column] > 0:
            break
        for row in range(n):
            if received[column, row] > 0 and row_level[row] == np.inf:
                row_level[row], column_before[row], reached[n_reached] = level, column, row
                n_reached += 1
    for row in reached[:n_reached]:
        f[row] += level - row_level[row]
    for j in range(m):
        g[j] -= max(level - column_level[j], 0.0)
    return int(column)
