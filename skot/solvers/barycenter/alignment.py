"""Maps from a sample onto a barycenter that apply to any point. Each is a dict of plain data."""

from typing import Any

import numpy as np

from skot._typing import Array
from skot.geometry import PointCloud
from skot.measures.collection import stack_clouds
from skot.measures.measure import Measure
from skot.solvers.dispatch import solve
from skot.solvers.extension import displacement_knots, entropic_map, interpolated_map


def thinned(points: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Return at most `count` of the points with their weights, shifted so as to keep the mean."""
    whole = stack_clouds([(points, weights)])
    atoms, masses = whole.pooled(count)
    kept = whole.points[atoms]
    return kept if len(atoms) == len(points) else kept + (
        whole.weights @ whole.points - masses @ kept
    ), masses


def fit_map(barycenter: Measure, epsilon: float, cloud: tuple[Array, Array]) -> dict[str, Any]:
    (points, weights), targets, masses = cloud, barycenter.points, barycenter.weights
    across = solve(PointCloud(points, targets), weights, masses, epsilon=epsilon)
    if epsilon == 0:
        knots, moves = displacement_knots(points, across.marginals[0], across.apply(targets))
        return {"knots": knots, "moves": moves}
    own = solve(PointCloud(points, points), weights, weights, epsilon=epsilon)
    return {"epsilon": epsilon, "towards": (targets, across.g, masses), "own": (points, own.g, weights)}


def displacements(fitted: dict[str, Any], rows: Array) -> Array:
    """The entropic map draws rows together. Taking away the sample's map onto itself undoes that."""
    if "knots" not in fitted:
        images = [
            entropic_map(PointCloud(rows, Y), g, b, fitted["epsilon"])
            for Y, g, b in (fitted["towards"], fitted["own"])
        ]
        return images[0] - images[1]
    if rows.shape[1] == 1:  # Straight segments keep the order of the rows.
        return np.interp(rows, fitted["knots"][:, 0], fitted["moves"][:, 0])
    return interpolated_map(rows, fitted["knots"], fitted["moves"], "auto") - rows
