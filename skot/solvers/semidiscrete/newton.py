"""Exact cells for a density: damped Newton on the heights of the lifted sites (Peyré and Cuturi, 2019, §5.2).

The Hessian is the Laplacian of the graph of neighbouring cells. Steps are halved until no cell comes near
to empty and the error falls, which converges from any start without an empty cell (Kitagawa, Mérigot and
Thibert, 2019).
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from skot._progress import steps
from skot._typing import Array
from skot.backends.threads import serial_blas
from skot.geometry import PointCloud
from skot.geometry.spatial.tree import SiteTree
from skot.geometry.spread import sample_by_weight
from skot.numerics.laplacian import solve_laplacian
from skot.numerics.newton import backtrack
from skot.solvers.linear.entropic.sinkhorn import solve_entropic
from skot.solvers.linear.problem import Problem, cost_spread
from skot.solvers.semidiscrete.density import Density
from skot.solvers.semidiscrete.frame import Frame
from skot.solvers.semidiscrete.integrals import Integrals, Integrator
from skot.solvers.semidiscrete.line import solve_intervals
from skot.solvers.semidiscrete.partition import Partition

_MAX_HALVINGS = 40
_FIRST_BACKGROUND = 0.005  # the share of the mass that is spread uniformly at first
_FADING = 8.0  # its fall from stage to stage
_MIN_POINTS, _MAX_POINTS = 512, 16384
# Epsilon blurs about this many cells of the entropic problem.
_BLUR = 4.0
# The entropic potential is all but flat where cells must be long, and borrows this share of curvature.
_CURVATURE = 0.002


def solve_density(
    density: Density, sites: Array, capacities: Array, tol: float, max_iter: int | None
) -> Partition:
    """Find the cells of distinct sites with positive capacities, in up to three dimensions."""
    if sites.shape[1] == 1:
        return solve_intervals(density, sites, capacities)
    frame = Frame(density.bounds, sites)
    tree = frame.tree
    shares = capacities[frame.tree.order]
    with serial_blas():
        heights = _first_heights(frame, density, shares)
        walk = (
            step
            for image, goal in _stages(density.image, tol)
            for step in _descend(tree, Integrator(image, frame.halves), heights, shares, goal)
        )
        n_iter = len(list(steps(islice(walk, max_iter), "Newton steps", max_iter)))
    potentials = frame.potentials(heights)  # Their rounding counts in the error.
    found = Integrator(density.image, frame.halves)(tree.lifted(frame.heights(potentials)))
    masses = frame.in_given_order(found.masses)
    moments = frame.unit * frame.in_given_order(found.moments)
    cost = density.mean_square() - 2 * np.sum(moments * (sites - frame.centre))
    cost += masses @ np.sum((sites - frame.centre) ** 2, axis=1)
    return Partition(potentials, np.maximum(masses, 0), float(cost), max(n_iter, 1))


def _stages(image: Array, tol: float) -> Iterator[tuple[Array, float]]:
    """Yield the image on a uniform background that fades, and how well to solve each.

    A cell cannot find its way across a region without mass, so there must be some everywhere.
    """
    faintest = image.min() * image.size
    background = _FIRST_BACKGROUND
    while background > max(faintest, tol / 8):
        yield (1 - background) * image + background / image.size, max(background, tol / 2)
        background /= _FADING
    if background <= faintest:
        yield image, tol
    else:
        yield (1 - background) * image + background / image.size, tol / 2


def _descend(
    tree: SiteTree, integrate: Integrator, heights: Array, shares: Array, tol: float
) -> Iterator[None]:
    """Improve the heights in place, pausing after each step, until within `tol` or stuck."""
    current = integrate(tree.lifted(heights))
    length = 1.0
    floor = min(current.masses.min(), shares.min()) / 2

    def visit(length: float) -> Integrals:
        return integrate(tree.lifted(heights + length * direction))

    def accepts(trial: Integrals, length: float) -> bool:
        return trial.masses.min() >= floor and np.abs(trial.masses - shares).sum() <= (1 - length / 4) * error

    while (error := np.abs(current.masses - shares).sum()) > tol:
        direction = _direction(tree, current, shares, max(min(0.01, error), 0.1 * tol / error))
        length = min(2 * length, 1.0)
        n_trials = _MAX_HALVINGS + 1 + int(np.log2(length))
        trial, length = backtrack(visit, accepts, n_trials=n_trials, length=length)
        if trial is None:
            return
        heights += length * direction
        current = trial
        yield


def _direction(tree: SiteTree, at: Integrals, shares: Array, accuracy: float) -> Array:
    gaps = np.linalg.norm(tree.sites[at.cells] - tree.sites[at.neighbours], axis=1)
    return solve_laplacian(at.cells, at.neighbours, at.borders / (2 * gaps), at.masses - shares, accuracy)


def _first_heights(frame: Frame, density: Density, shares: Array) -> Array:
    """Return a start that samples a convex function, so that no cell is empty."""
    heights = _separable_start(frame, Density(np.ones((1,) * density.image.ndim), density.bounds), shares)
    if density.image.size > 1:
        heights = _CURVATURE * heights + (1 - _CURVATURE) * _entropic_start(frame, density, shares)
    return heights - np.median(heights)


def _separable_start(frame: Frame, density: Density, shares: Array) -> Array:
    """Match each coordinate's quantiles."""
    heights = np.zeros(len(shares))
    for axis, coordinates in enumerate(frame.tree.sites.T):
        values, groups = np.unique(coordinates, return_inverse=True)
        masses = np.bincount(groups, shares)
        borders = density.quantiles(axis, np.cumsum(masses)[:-1]) / frame.unit
        heights += np.append(0, np.cumsum(2 * borders * np.diff(values)))[groups]
    return heights


def _entropic_start(frame: Frame, density: Density, shares: Array) -> Array:
    """Solve a blurred problem between points of the density and some sites, and extend it to all sites."""
    sites = frame.tree.sites
    size = int(np.clip(2 * len(shares), _MIN_POINTS, _MAX_POINTS))
    points = (density.draw(size, np.random.default_rng(0)) - frame.centre) / frame.unit
    chosen, weights = sample_by_weight(shares, size)
    problem = Problem(PointCloud(points, sites[chosen]), np.full(size, 1 / size), weights)
    epsilon = _BLUR / len(weights) * cost_spread(problem.geometry, problem)
    f = solve_entropic(problem, epsilon, "accelerated", 1e-3, None, None).f
    return np.sum(sites**2, axis=1) - PointCloud(sites, points).softmin(f, epsilon)
