"""Heights from which Newton's method can start. They sample a convex function, so no cell is empty."""

import numpy as np

from skot._typing import Array
from skot.geometry import PointCloud
from skot.geometry.spread import sample_by_weight
from skot.solvers.linear.entropic.sinkhorn import solve_entropic
from skot.solvers.linear.problem import Problem, cost_spread
from skot.solvers.semidiscrete.density import Density
from skot.solvers.semidiscrete.frame import Frame

_MIN_POINTS, _MAX_POINTS = 512, 16384
# Epsilon blurs about this many cells of the entropic problem.
_BLUR = 4.0
# The entropic potential is all but flat where cells must be long, and borrows this share of curvature.
_CURVATURE = 0.002


def first_heights(frame: Frame, density: Density, shares: Array) -> Array:
    heights = _separable(frame, Density(np.ones((1,) * density.image.ndim), density.bounds), shares)
    if density.image.size > 1:
        heights = _CURVATURE * heights + (1 - _CURVATURE) * _entropic(frame, density, shares)
    return heights - np.median(heights)


def _separable(frame: Frame, density: Density, shares: Array) -> Array:
    """Match each coordinate's quantiles."""
    heights = np.zeros(len(shares))
    for axis, coordinates in enumerate(frame.tree.sites.T):
        values, groups = np.unique(coordinates, return_inverse=True)
        masses = np.bincount(groups, shares)
        borders = density.quantiles(axis, np.cumsum(masses)[:-1]) / frame.unit
        heights += np.append(0, np.cumsum(2 * borders * np.diff(values)))[groups]
    return heights


def _entropic(frame: Frame, density: Density, shares: Array) -> Array:
    """Solve a blurred problem between points of the density and some sites, and extend it to all sites."""
    sites = frame.tree.sites
    size = int(np.clip(2 * len(shares), _MIN_POINTS, _MAX_POINTS))
    points = (density.draw(size, np.random.default_rng(0)) - frame.centre) / frame.unit
    chosen, weights = sample_by_weight(shares, size)
    problem = Problem(PointCloud(points, sites[chosen]), np.full(size, 1 / size), weights)
    epsilon = _BLUR / len(weights) * cost_spread(problem.geometry, problem)
    f = solve_entropic(problem, epsilon, "accelerated", 1e-3, None, None).f
    return np.sum(sites**2, axis=1) - PointCloud(sites, points).softmin(f, epsilon)
