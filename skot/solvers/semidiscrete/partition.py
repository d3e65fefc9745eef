"""Laguerre cells: point x belongs to the site j of least `cost(x, y_j) - g_j`."""

from typing import Any, NamedTuple

import numpy as np

from skot._typing import Array, Metric
from skot.geometry import CostMatrix, PointCloud
from skot.geometry.base import Geometry, fold_weights

_FAR = 1e3  # in widths of the sites


class Partition(NamedTuple):
    potentials: Array
    masses: Array
    cost: float
    n_iter: int


class SiteCost(NamedTuple):
    """A ground metric, with all its parameters settled."""

    metric: Metric = "sqeuclidean"
    params: dict[str, Any] | None = None

    @property
    def is_squared(self) -> bool:
        return self.metric == "sqeuclidean" and not self.params

    def cloud(self, points: Array, sites: Array) -> PointCloud:
        return PointCloud(points, sites, self.metric, metric_params=self.params)


SQUARED = SiteCost()


def stored_if_slow(cloud: PointCloud) -> Geometry:
    """Return the cost in the form that suits several passes. A callable's then shows if it forbids a pair."""
    if callable(cloud.metric):
        return CostMatrix(cloud.matrix())
    return cloud.for_many_passes() if cloud.formula is None else cloud


def without_forbidden_pairs(cloud: PointCloud) -> Geometry:
    if (geometry := stored_if_slow(cloud)).forbids:
        raise ValueError("metric gave inf. Only LaguerreAssignment.fit can forbid a pair.")
    return geometry


def assign(points: Array, sites: Array, potentials: Array, cost: SiteCost = SQUARED) -> Array:
    """Return each point's cell."""
    centre = sites.mean(axis=0)
    gap = centre - np.median(points[:64], axis=0)
    if cost.is_squared and np.abs(gap).max() > _FAR * np.abs(sites - centre).max():
        # Squaring so great a distance would round the borders away. A shift moves only the potentials.
        points = points + gap
        potentials = potentials - 2 * (sites - centre) @ gap
    arcs = cost.cloud(points, sites).cheapest(potentials, 1)
    if len(arcs.rows) < len(points):
        row = np.setdiff1d(np.arange(len(points)), arcs.rows)[0]
        raise ValueError(f"metric forbids every cell to row {row}.")
    return arcs.columns


def measure(
    points: Array, a: Array, sites: Array, capacities: Array, g: Array, epsilon: float, cost: SiteCost
) -> tuple[Array, float]:
    """Return the mass that the cells take from weighted points, and the cost of moving it to their sites."""
    cloud = cost.cloud(points, sites)
    if epsilon > 0:
        _, masses, costs = cloud.sweep(fold_weights(g, capacities, epsilon), epsilon, a, with_cost=True)
        return masses, float(a @ costs)
    cells = assign(points, sites, g, cost)
    return np.bincount(cells, a, len(sites)), float(a @ cloud.pair_costs(np.arange(len(a)), cells))


def emptying_potentials(others: Array, sites: Array, potentials: Array, bounds: Array) -> Array:
    """Return potentials at which the sites `others` win no point of the box from `sites`."""
    nearest = assign(others, sites, np.zeros(len(sites)))
    rivals = sites[nearest]
    centre = bounds.mean(axis=1)
    halves = np.diff(bounds)[:, 0] / 2
    lead = np.sum((others - centre) ** 2 - (rivals - centre) ** 2, axis=1)
    return potentials[nearest] + lead - 4 * np.abs(others - rivals) @ halves - halves @ halves
