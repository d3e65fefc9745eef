"""Where descents begin. The problem is not convex, so this decides which optimum they find."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skot._typing import Array
from skot.geometry import CostMatrix, PointCloud
from skot.geometry.base import EVERYTHING, Geometry
from skot.solvers.gromov.anchors import anchor_draws, anchored_costs
from skot.solvers.gromov.problem import GromovProblem
from skot.solvers.gromov.small import MAX_INIT, MAX_SIDE, Space, search
from skot.solvers.gromov.structure import N_QUANTILES, Structure
from skot.solvers.linear.solve import solve

_N_LANDMARKS, _LANDMARK_STARTS = 48, 24
# Larger problems compare a few principal components of the profiles, which exact transport does far faster.
_MAX_PROFILED_ENTRIES = 500**2
_N_COMPONENTS = 4
_TRACE = 1e-3  # the exact guess's share in the entropic one


class Guess(NamedTuple):
    plan: Any  # sparse; its marginals may be wrong
    cost: float  # a bound or an estimate


def local_guess(problem: GromovProblem) -> Guess:
    """Match points whose distances to the others are alike. The cost bounds a balanced problem from below."""
    found = solve(_local_costs(problem), problem.left.masses, problem.right.shares * problem.total)
    return Guess(found.plan(), found.cost)


def blurred_plan(problem: GromovProblem, local: Guess, epsilon: float) -> Array:
    """Return the entropic form of the local guess, with a trace of the exact one to break symmetries."""
    masses = problem.left.masses, problem.right.shares * problem.total
    return solve(_local_costs(problem), *masses, epsilon=epsilon, tol=_TRACE).plan() + _TRACE * local.plan


def _local_costs(problem: GromovProblem) -> Geometry:
    left, right = problem.left, problem.right
    n = len(problem.left.masses)
    profiles = np.vstack([left.profiles, right.profiles])
    profiles *= np.sqrt(problem.alpha * problem.total / N_QUANTILES)
    if problem.linear.n_entries > _MAX_PROFILED_ENTRIES:
        profiles -= profiles.mean(axis=0)
        profiles = profiles @ np.linalg.eigh(profiles.T @ profiles)[1][:, -_N_COMPONENTS:]
    costs = PointCloud(profiles[:n], profiles[n:])
    return costs if problem.features is None else CostMatrix(costs.matrix() + problem.features)


def fits_compiled(problem: GromovProblem) -> bool:
    return all(np.count_nonzero(side.masses) <= MAX_SIDE for side in (problem.left, problem.right))


def coarse_guess(problem: GromovProblem, n_starts: int | None, rng: Any) -> Guess | None:
    """Solve the balanced problem between a few landmarks, or between all the points if they are few."""
    (rows, x), (columns, y), features = _coarsen(problem, rng)
    auto = n_starts is None and fits_compiled(problem)
    plan = np.empty(features.shape)
    draws = anchor_draws(n_starts or (MAX_INIT if auto else _LANDMARK_STARTS), rng)
    cost = search(x, y, problem.alpha * problem.total, features, draws, auto, plan)
    return None if np.isnan(cost) else Guess(_scattered(problem, plan, rows, columns), cost * problem.total)


def anchored_plan(problem: GromovProblem, rng: Any) -> Any:
    """Grow a match around a random pair, without asking that all of one side fit all of the other."""
    (rows, x), (columns, y), features = _coarsen(problem, rng)
    weight = problem.alpha * problem.total
    draws = anchor_draws(1, rng)[0]
    costs = anchored_costs(x.structure, y.structure, weight, features, 2, draws)
    order = costs.min(axis=1).argsort()
    plan = np.zeros(costs.shape)
    share = 1.0 if problem.linear.moved is None else problem.linear.moved / problem.total
    kept = order[: 1 + np.searchsorted(np.cumsum(x.weights[order]), share * (1 - 1e-9))]
    plan[kept, costs[kept].argmin(axis=1)] = x.weights[kept]
    return _scattered(problem, plan, rows, columns)


def _scattered(problem: GromovProblem, plan: Array, rows: Array, columns: Array) -> Any:
    i, j = np.nonzero(plan)
    entries = problem.total * plan[i, j], (rows[i], columns[j])
    return sparse.csr_array(entries, shape=problem.linear.geometry.sizes)


def _coarsen(problem: GromovProblem, rng: Any) -> tuple[tuple[Array, Space], tuple[Array, Space], Array]:
    sides = []
    for side in (problem.left, problem.right):
        points = np.flatnonzero(side.masses)
        points, weights = (points, side.shares[points]) if fits_compiled(problem) else _landmarks(side, rng)
        sides.append((points, Space(side.among(points), weights, side.profiles[points])))
    at = np.ix_(sides[0][0], sides[1][0])
    features = np.zeros((at[0].size, at[1].size))
    features += 0 if problem.features is None else problem.features[at]
    return sides[0], sides[1], features


def _landmarks(side: Structure, rng: Any) -> tuple[Array, Array]:
    """Draw points that are far apart, as k-means++ does, and give each the weight of those nearest to it."""
    points: list[int] = []
    shares = odds = side.shares
    gaps = np.full(len(shares), np.inf)
    nearest = np.zeros(len(shares), np.int64)
    while len(points) < _N_LANDMARKS and odds.any():
        points.append(point := rng.choice(len(odds), p=odds / odds.sum()))
        distances = np.abs(side.geometry.take(np.array([point]), EVERYTHING).matrix()[0])
        distances[point] = 0
        nearest[distances < gaps] = len(points) - 1
        gaps = np.minimum(gaps, distances)
        odds = shares * gaps
    return np.array(points), np.bincount(nearest, shares)
