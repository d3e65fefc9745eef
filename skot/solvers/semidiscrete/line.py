"""Exact cells for a density on a line: intervals between its quantiles, in the order of the sites."""

import numpy as np

from skot._typing import Array
from skot.solvers.semidiscrete.density import Density
from skot.solvers.semidiscrete.partition import Partition


def solve_intervals(density: Density, sites: Array, capacities: Array) -> Partition:
    order = np.argsort(sites[:, 0])
    y = sites[order, 0] - density.centre[0]
    back = np.argsort(order)
    borders = density.quantiles(0, np.cumsum(capacities[order])[:-1])
    potentials = np.append(0, np.cumsum(np.diff(y) * (y[1:] + y[:-1] - 2 * borders)))
    edges = np.linspace(-1, 1, len(density.image) + 1) * density.halves[0]
    knots = np.union1d(edges, borders)
    middles = (knots[1:] + knots[:-1]) / 2
    widths = np.diff(knots)
    pixels = np.searchsorted(edges[1:-1], middles)
    masses = density.image[pixels] * widths / np.diff(edges)[pixels]
    cells = np.searchsorted(borders, middles)
    cost = masses @ ((middles - y[cells]) ** 2 + widths**2 / 12)
    return Partition(potentials[back], np.bincount(cells, masses, len(y))[back], float(cost), 1)


def interval_ends(bounds: Array, sites: Array, potentials: Array) -> list[Array]:
    """Return the two ends of each cell within the bounds, or none if it is empty."""
    y, g = sites[:, 0].tolist(), potentials.tolist()
    owners: list[int] = []
    starts: list[float] = []
    for j in np.argsort(y).tolist():
        start = -np.inf
        while owners:
            start = (y[j] + y[owners[-1]] + (g[owners[-1]] - g[j]) / (y[j] - y[owners[-1]])) / 2
            if start > starts[-1]:
                break
            del owners[-1], starts[-1]
        owners.append(j)
        starts.append(start)
    ends = np.clip([*starts, np.inf], *bounds[0])
    cells = [np.empty((0, 1))] * len(y)
    for place in np.flatnonzero(np.diff(ends)):
        cells[owners[place]] = ends[place : place + 2, None].copy()
    return cells
