"""Laguerre cells: point x belongs to the site j of least `|x - y_j|² - g_j`."""

from typing import NamedTuple

import numpy as np

from skot._typing import Array
from skot.geometry import PointCloud
from skot.geometry.base import fold_weights

_FAR = 1e3  # in widths of the sites


class Partition(NamedTuple):
    potentials: Array
    masses: Array
    cost: float
    n_iter: int


def assign(points: Array, sites: Array, potentials: Array) -> Array:
    """Return each point's cell."""
    centre = sites.mean(axis=0)
    gap = centre - np.median(points[:64], axis=0)
    if np.abs(gap).max() > _FAR * np.abs(sites - centre).max():
        # Squaring so great a distance would round the borders away. A shift moves only the potentials.
        points = points + gap
        potentials = potentials - 2 * (sites - centre) @ gap
    return PointCloud(points, sites).cheapest(potentials, 1).columns


def measure(
    points: Array, a: Array, sites: Array, capacities: Array, g: Array, epsilon: float
) -> tuple[Array, float]:
    """Return the mass that the cells take from weighted points, and the cost of moving it to their sites."""
    cloud = PointCloud(points, sites)
    if epsilon > 0:
        _, masses, costs = cloud.sweep(fold_weights(g, capacities, epsilon), epsilon, a, with_cost=True)
        return masses, float(a @ costs)
    cells = assign(points, sites, g)
    return np.bincount(cells, a, len(sites)), float(a @ cloud.pair_costs(np.arange(len(a)), cells))


def emptying_potentials(others: Array, sites: Array, potentials: Array, bounds: Array) -> Array:
    """Return potentials at which the sites `others` win no point of the box from `sites`."""
    nearest = assign(others, sites, np.zeros(len(sites)))
    rivals = sites[nearest]
    centre = bounds.mean(axis=1)
    halves = np.diff(bounds)[:, 0] / 2
    lead = np.sum((others - centre) ** 2 - (rivals - centre) ** 2, axis=1)
    return potentials[nearest] + lead - 4 * np.abs(others - rivals) @ halves - halves @ halves
