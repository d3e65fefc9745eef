"""From an exact plan, whose potentials leave rows on the borders, to cells that hold each row strictly."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skot._typing import Array
from skot.geometry.base import Geometry

_RIVALS = 8  # cells that are searched for a row's ties
_ROUNDING = 1e-13
# The potentials move by at most this share of their scale, and so stay optimal for all purposes.
_NUDGE = 1e-9
_MARGINS = 1e-9, 1e-12, 1e-15  # relative, by which a row must prefer its cell
_LONGEST_CHAIN = 200  # rounds of Bellman-Ford


def round_to_assignment(flows: Array, rows: Array, cells: Array, a: Array) -> Array:
    """Give each row one of its cells, so that no cell's mass changes by as much as the heaviest row's.

    The split rows join their cells in a forest. Each cell, from the root down, takes or passes on the rows
    below it, whichever keeps it nearer to its mass.
    """
    labels = np.zeros(len(a), np.int64)
    order = np.argsort(flows)
    labels[rows[order]] = cells[order]
    split = np.bincount(rows, minlength=len(a))[rows] > 1
    shares: dict[int, dict[int, float]] = defaultdict(dict)
    rows_of = defaultdict(list)
    for flow, row, cell in zip(*(part[split].tolist() for part in (flows, rows, cells)), strict=True):
        shares[row][cell] = flow
        rows_of[cell].append(row)
    pending = [(cell, 0.0) for cell in rows_of]
    while pending:
        cell, excess = pending.pop()
        for row in rows_of.pop(cell, []):
            if (others := shares.pop(row, None)) is None:
                continue
            flow = others.pop(cell)
            takes = excess - flow + a[row] / 2 < 0
            labels[row] = cell if takes else max(others, key=others.__getitem__)
            excess += takes * a[row] - flow
            pending += [(other, (other == labels[row]) * a[row] - share) for other, share in others.items()]
    return labels


def untied_potentials(geometry: Geometry, g: Array, labels: Array) -> Array:
    """Nudge optimal potentials so that each row prefers its label to the cells it is tied with.

    Ties ask that one potential rise above another. Unless they form a cycle, as equal rows in two cells do,
    raising each cell by the length of the longest chain below it meets them all.
    """
    g = g - np.median(g)
    rows, rivals, costs = geometry.cheapest(g, _RIVALS)
    own = geometry.pair_costs(np.arange(len(labels)), labels)
    slacks = costs - g[rivals] - (own - g[labels])[rows]
    sizes = np.abs(costs) + np.abs(g[rivals]) + (np.abs(own) + np.abs(g[labels]))[rows]
    is_clear = slacks > _ROUNDING * sizes
    scale = np.median(np.abs(own)) + np.median(np.abs(g))
    tied = ~is_clear & (rivals != labels[rows])
    clear = slacks[is_clear]
    winners, losers = labels[rows[tied]], rivals[tied]
    graph = sparse.coo_array((np.ones(len(winners)), (winners, losers)), shape=(len(g), len(g)))
    n_groups, groups = connected_components(graph, connection="strong")
    apart = groups[winners] != groups[losers]
    winners = groups[winners[apart]]
    losers = groups[losers[apart]]
    levels = np.zeros(n_groups)
    while (levels[winners] <= levels[losers]).any():
        np.maximum.at(levels, winners, levels[losers] + 1)
    return g + levels[groups] * min(clear.min(initial=np.inf) / 2, _NUDGE * scale) / (levels.max() + 1)


def separating_potentials(geometry: Geometry, labels: Array) -> Iterator[Array]:
    """Yield the potentials nearest to 0 under which each row prefers its label, by ever finer margins.

    A solver's own may be as large as the largest cost, and then round the borders away. Each row bounds the
    differences of two potentials, so these are shortest paths (Bellman-Ford).
    """
    k = geometry.sizes[1]
    own = geometry.pair_costs(np.arange(len(labels)), labels)
    for margin in _MARGINS:
        bounds = np.full((k, k), np.inf)
        for cell in np.unique(labels):
            rows = np.flatnonzero(labels == cell)
            bounds[cell] = geometry.take(rows).T.c_transform(own[rows] * (1 + margin))
            bounds[cell] -= margin * np.abs(bounds[cell])
        np.fill_diagonal(bounds, np.inf)
        g = np.zeros(k)
        for _ in range(min(k, _LONGEST_CHAIN) + 1):
            previous = g
            g = np.minimum(g, np.min((1 + margin) * g[:, None] + bounds, axis=0))
            if np.array_equal(g, previous):
                yield g
                break
