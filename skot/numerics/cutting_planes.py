"""Minimising a convex function of a few weights, which need not be smooth."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog, nnls

from skot._progress import steps
from skot._typing import Array

_LEVEL = 0.3  # each step aims this share of the gap above the lower bound


class Minimum(NamedTuple):
    weights: Array
    gap: float  # to a lower bound
    n_iter: int


def minimise_on_simplex(cut_at: Callable[[Array], Array], size: int, tol: float, max_iter: int) -> Minimum:
    """Run the level method of Lemaréchal, Nemirovskii and Nesterov (1995), on values of about unit size.

    `cut_at` returns the values at the corners of a plane that touches the function from below.
    """
    weights: Array = np.full(size, 1 / size)
    best = weights
    cuts = np.empty((0, size))
    upper, lower = np.inf, -np.inf
    for _ in steps(range(max_iter), "steps", max_iter):
        cuts = np.vstack([cuts, cut_at(weights)])
        if (value := float(cuts[-1] @ weights)) < upper:
            best, upper = weights, value
        lowest, bound = _lowest_point(cuts - upper)
        lower = max(lower, upper + bound)
        if upper - lower <= tol:
            break
        nearest = _nearest_below(cuts - (lower + _LEVEL * (upper - lower)), best)
        weights = lowest if nearest is None else nearest
    # A function that is linear in pieces often has its very minimum where the cuts have theirs.
    if (value := float(cut_at(lowest) @ lowest)) < upper:
        best, upper = lowest, value
    return Minimum(best, float(upper - lower), len(cuts))


def _lowest_point(cuts: Array) -> tuple[Array, float]:
    """Return where the highest cut is least, and a bound on that which does not rest on HiGHS's accuracy."""
    count, size = cuts.shape
    height = np.append(np.zeros(size), 1)
    found = linprog(
        height,
        A_ub=np.c_[cuts / np.abs(cuts).max(initial=1), -np.ones(count)],
        b_ub=np.zeros(count),
        A_eq=[1 - height],
        b_eq=[1],
        bounds=[(0, None)] * size + [(None, None)],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if found.status:
        return np.eye(size)[cuts[-1].argmin()], float(cuts[-1].min())
    return _normalised(found.x[:size]), float((_normalised(-found.ineqlin.marginals) @ cuts).min())


def _nearest_below(cuts: Array, centre: Array) -> Array | None:
    """Project onto the weights at which no cut is above 0, by least distance (Lawson and Hanson, 1974)."""
    normals = np.vstack([-cuts, np.eye(len(centre))])
    needs = -normals @ centre
    normals -= normals.mean(axis=1, keepdims=True)  # A step keeps the sum.
    lengths = np.linalg.norm(normals, axis=1)
    system = np.vstack([normals.T, needs])[:, lengths > 0] / lengths[lengths > 0]
    unit = system[-1].max(initial=0)
    if not unit > 0:
        return None
    system[-1] /= unit
    wanted = np.append(np.zeros(len(centre)), 1)
    try:
        residuals = system @ nnls(system, wanted, maxiter=30 * system.shape[1])[0] - wanted
    except RuntimeError:
        return None
    return _normalised(centre - unit * residuals[:-1] / residuals[-1]) if residuals[-1] < -1e-14 else None


def _normalised(weights: Array) -> Array:
    weights = np.maximum(weights, 0)
    return weights / weights.sum()
