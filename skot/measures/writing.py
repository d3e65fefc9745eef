"""Distributions given back in the form in which users hold theirs."""

import math
from typing import Any

import numpy as np

from skot._typing import Array
from skot.geometry import PointCloud
from skot.geometry.separable import lattice_of
from skot.measures.collection import Collection
from skot.measures.measure import Measure


def write_clouds(clouds: Array, weights: Array, like: Collection, dtype: Any) -> Any:
    """Return (k, n, d) points that share n weights as measures, or as histograms on the bins of `like`."""
    if not like.is_histograms:
        return [Measure(points.astype(dtype), weights.astype(dtype)) for points in clouds]
    lattice = lattice_of(like.points)
    if lattice is None:
        return np.array([_to_nearest(points, weights, like.points) for points in clouds], dtype)
    histograms = [_to_corners(points, weights, lattice.axes)[lattice.positions] for points in clouds]
    return np.array(histograms, dtype)


def _to_nearest(points: Array, weights: Array, bins: Array) -> Array:
    return np.bincount(PointCloud(points, bins).nearest(1).columns, weights, len(bins))


def _to_corners(points: Array, weights: Array, axes: tuple[Array, ...]) -> Array:
    """Share each point among the corners of its cell, which keeps the mean."""
    nodes = np.zeros((1, len(points)), np.int64)
    masses = weights[None]
    for coordinates, axis in zip(points.T, axes, strict=True):
        places = np.interp(coordinates, axis, np.arange(len(axis))).round(9)
        below, above = (len(axis) * nodes + side(places).astype(np.int64) for side in (np.floor, np.ceil))
        nodes = np.vstack([below, above])
        masses = np.vstack([masses * (1 - places % 1), masses * (places % 1)])
    return np.bincount(nodes.ravel(), masses.ravel(), math.prod(map(len, axes)))
