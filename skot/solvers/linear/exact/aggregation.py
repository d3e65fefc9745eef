"""Exact transport from very many points to a few.

Most rows are in no doubt about their column, so those of each column enter the simplex as one, at their
mean costs. The answer is optimal once its potentials leave them all where they were.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skot._typing import Array
from skot.backends import Formula
from skot.geometry import CostMatrix, PointCloud
from skot.geometry.base import Arcs, Geometry, hide_massless
from skot.geometry.spread import sample_by_weight
from skot.solvers.linear.entropic.sinkhorn import Start, solve_entropic
from skot.solvers.linear.exact.bounded import Bounds, solve_bounded
from skot.solvers.linear.exact.driver import solve_exact
from skot.solvers.linear.exact.plans import exact_solution
from skot.solvers.linear.exact.pricing import complete_potentials
from skot.solvers.linear.problem import Problem, Solution, cost_spread

_MIN_AMBIGUOUS = 512  # rows that enter one by one
_GROWTH = 1.5  # of their number, when the answer is not yet optimal
_FIRST_REG, _SHARPENINGS, _MAX_PASSES = 0.01, 2, 100
_ROUNDING = 1e-13
_THINNING = 4  # rows for each one in the sample that gives a first guess


class _Ranking(NamedTuple):
    g: Array
    f: Array
    columns: Array  # each row's best
    margins: Array  # by which it beats the second best


def _ambiguous_count(problem: Problem) -> int:
    n, m = len(problem.a), len(problem.b)
    return max(_MIN_AMBIGUOUS, 4 * m, int(np.sqrt(n * m)))


def is_lopsided(problem: Problem) -> bool:
    return _is_squared(problem.geometry) and _is_tall(problem)


def _is_squared(geometry: Geometry) -> bool:
    return isinstance(geometry, PointCloud) and geometry.formula == Formula.SQEUCLIDEAN


def _is_tall(problem: Problem) -> bool:
    is_tall = np.count_nonzero(problem.a) > 3 * _ambiguous_count(problem) and np.count_nonzero(problem.b) > 1
    return bool(is_tall) and problem.is_balanced and not problem.geometry.forbids


def solve_by_aggregation(
    problem: Problem, tol: float, guess: Array | None, bounds: Bounds | None = None
) -> Solution:
    """Solve any exact problem, and a tall one fast. `bounds` take the place of `b`, which lies in them."""

    def solve_whole(whole: Problem, g: Array | None) -> Solution:
        if bounds is None:
            return solve_exact(whole, tol, None, g)
        return solve_bounded(whole, bounds, tol, np.zeros(len(whole.b)) if g is None else g)

    def dual_value(one: _Ranking) -> float:
        return a @ one.f + (problem.b if bounds is None else bounds.wanted(one.g, problem.b)) @ one.g

    if not _is_tall(problem):
        return solve_whole(problem, guess)
    count = _ambiguous_count(problem)
    a = problem.a
    if bounds is None:
        ranking = _good_guess(problem, guess, count)
    else:
        ranking = _rank(problem, _sampled_guess(problem, bounds, tol) if guess is None else guess)
    is_ambiguous = np.zeros(len(a), bool)
    while 2 * count < len(a):
        is_ambiguous[np.argpartition(np.where(a > 0, ranking.margins, np.inf), count)[:count]] = True
        single, aggregated = np.flatnonzero(is_ambiguous & (a > 0)), np.flatnonzero(~is_ambiguous & (a > 0))
        assigned = ranking.columns[aggregated]
        merged, centroid_columns = _merge(problem, single, aggregated, assigned)
        part = solve_whole(merged, ranking.g)
        flows, rows, columns = part.entries
        found = _rank(problem, part.g)
        alone = rows < len(single)
        costs = problem.geometry.pair_costs(aggregated, assigned)
        reduced_costs = costs - part.g[assigned] - found.f[aggregated]
        # Merging rounds the masses, which may leave a sliver of a centroid elsewhere.
        strayed = flows[~alone] @ (centroid_columns[rows[~alone] - len(single)] != columns[~alone])
        are_optimal = (reduced_costs <= _ROUNDING * (np.abs(costs) + np.abs(part.g[assigned]))).all()
        if are_optimal and strayed <= _ROUNDING * a.sum():
            rows, columns = np.append(single[rows[alone]], aggregated), np.append(columns[alone], assigned)
            arcs = Arcs(rows, columns, problem.geometry.pair_costs(rows, columns))
            flows = np.append(flows[alone], a[aggregated])
            f, g = complete_potentials(problem, found.f, part.g)
            return exact_solution(problem, arcs, flows, f, g, part.n_iter, part.optimal)
        ranking = max(found, ranking, key=dual_value)
        count = int(_GROWTH * count)
    return solve_whole(problem, ranking.g)


def _merge(problem: Problem, single: Array, aggregated: Array, assigned: Array) -> tuple[Problem, Array]:
    """Return the problem of the single rows and of the centroids, and each centroid's column."""
    geometry, a = problem.geometry, problem.a
    members = sparse.csc_array((a[aggregated], (assigned, aggregated)), shape=geometry.sizes[::-1])
    columns = np.flatnonzero(masses := members.sum(axis=1))
    if isinstance(geometry, PointCloud) and _is_squared(geometry):
        # A centroid's costs differ from the mean ones by a constant.
        centroids = (members @ geometry.X)[columns] / masses[columns, None]
        geometry = geometry.between(np.vstack([geometry.X[single], centroids]), geometry.Y)
    else:
        sums = geometry.map_tiles(lambda rows: (None, members[:, rows] @ problem.geometry.block(rows)))[1]
        costs = np.vstack([geometry.take(single).matrix(), sums[columns] / masses[columns, None]])
        geometry = CostMatrix.standing_for(geometry, costs)
    masses = np.append(a[single], masses[columns])
    b = problem.b * (masses.sum() / problem.b.sum())
    return replace(problem, geometry=geometry, a=masses, b=b), columns


def _sampled_guess(problem: Problem, bounds: Bounds, tol: float) -> Array:
    rows, shares = sample_by_weight(problem.a / problem.a.sum(), len(problem.a) // _THINNING)
    sampled = Problem(problem.geometry.take(rows), shares * problem.a.sum(), problem.b)
    return solve_by_aggregation(sampled, tol, None, bounds).g


def _rank(problem: Problem, g: Array) -> _Ranking:
    arcs = problem.geometry.cheapest(hide_massless(g, problem.b), 2)
    best, second = (arcs.costs - g[arcs.columns]).reshape(-1, 2).T
    return _Ranking(g, best.copy(), arcs.columns[::2], second - best)


def _good_guess(problem: Problem, guess: Array | None, count: int) -> _Ranking:
    """Solve entropic problems, ever sharper, until far fewer than `count` rows are misplaced."""
    a, b = problem.a, problem.b
    allowed = count / len(problem.a) / 8
    epsilon = _FIRST_REG * cost_spread(problem.geometry, problem)
    if guess is None:
        guess = solve_entropic(problem, epsilon, "accelerated", allowed, _MAX_PASSES, None).g
    ranking = _rank(problem, guess)
    for _ in range(_SHARPENINGS):
        excess = np.abs(np.bincount(ranking.columns, a, len(b)) - b).sum() / a.sum()
        if excess <= allowed:
            break
        epsilon = max(np.quantile(ranking.margins, max(allowed, excess / 4)), 1e-4 * epsilon)
        start = Start(ranking.g, epsilon)
        sharper = solve_entropic(problem, epsilon, "accelerated", allowed / 4, _MAX_PASSES, start)
        ranking = _rank(problem, sharper.g)
    return ranking
