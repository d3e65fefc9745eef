"""Maps that extend a plan from its training points to any point."""

import numpy as np

from skot._typing import Array
from skot.geometry import PointCloud
from skot.geometry.base import fold_weights

_NEIGHBOURS = 8
# The weight of the mean displacement. It matters only where all neighbours are as far as the next one.
_BACKGROUND = 1e-10


def entropic_map(cloud: PointCloud, g: Array, b: Array, epsilon: float) -> Array:
    """Send each row of `cloud.X` to the mean of the targets under its kernel row (book, Remark 4.11)."""
    return cloud.average(fold_weights(g, b, epsilon), epsilon, cloud.Y.astype(np.float64, copy=False))


def displacement_knots(points: Array, masses: Array, moments: Array) -> tuple[Array, Array]:
    """Return the distinct points that send mass, and how far each sends it on average.

    `moments` is the plan times the other side's points.
    """
    knots, groups = np.unique(points + 0.0, axis=0, return_inverse=True)
    totals, sums = np.bincount(groups, masses), np.zeros(knots.shape)
    np.add.at(sums, groups, moments)
    sending = totals > 1e-14 * totals.max()
    return knots[sending], sums[sending] / totals[sending, None] - knots[sending]


def interpolated_map(points: Array, knots: Array, displacements: Array, backend: str) -> Array:
    """Move each point by an inverse-distance mean of the nearest knots' displacements (Shepard's method).

    A knot's weight falls to 0 just as it stops being among the nearest, which keeps the map continuous.
    """
    cloud, k = PointCloud(points, knots).using(backend), min(_NEIGHBOURS + 1, len(knots))
    nearest = cloud.cheapest(np.zeros(len(knots)), k)
    distances = np.sqrt(nearest.costs).reshape(-1, k)
    radius = distances[:, -1:] if k > _NEIGHBOURS else np.inf
    closeness = np.divide(distances[:, :1], distances, out=np.ones_like(distances), where=distances > 0)
    weights = (closeness * (1 - distances / radius)) ** 2
    background = _BACKGROUND * (distances[:, :1] / radius) ** 2
    total = background * displacements.mean(axis=0)
    for weight, neighbour in zip(weights.T, nearest.columns.reshape(-1, k).T, strict=True):
        total += weight[:, None] * displacements[neighbour]
    return points + total / (background + weights.sum(axis=1, keepdims=True))
