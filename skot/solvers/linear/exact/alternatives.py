"""Auction, dual ascent and proximal steps. The simplex finishes whatever their potentials cannot certify."""

import math
from dataclasses import replace

import numpy as np

from skot._memory import require_room
from skot._typing import Array
from skot.geometry.base import Arcs, finite
from skot.solvers.linear.entropic.rounding import lower_bound
from skot.solvers.linear.entropic.sinkhorn import Start, solve_entropic
from skot.solvers.linear.exact.auction import hold_auction
from skot.solvers.linear.exact.driver import solve_exact
from skot.solvers.linear.exact.dual_ascent import ascend_duals
from skot.solvers.linear.exact.plans import exact_solution
from skot.solvers.linear.exact.pricing import complete_potentials
from skot.solvers.linear.problem import Problem, Solution

_ON_MATRICES = {"auction": hold_auction, "dual_ascent": ascend_duals}
ALTERNATIVES = (*_ON_MATRICES, "proximal")
# The duality gap that certifies a plan, as a share of its cost; and the one at which proximal steps stop.
_GAP, _PROXIMAL_GAP = 1e-10, 1e-4
_PROXIMAL_STEPS = 10
_STEP_GROWTH = 3.0  # each step is this many times as long as all before it


def solve_alternative(problem: Problem, solver: str, tol: float, max_iter: int | None) -> Solution:
    if not problem.is_balanced:
        raise ValueError(f"solver={solver!r} needs a balanced problem: one without tau or mass.")
    if solver == "proximal":
        g, n_iter = _proximal_point(problem, tol, max_iter)
    else:
        found = _on_matrix(problem, solver, max_iter or math.inf)
        if found.optimal and found.error <= tol:
            return found
        g, n_iter = found.g, found.n_iter
    last = solve_exact(problem, tol, max_iter and max(max_iter - n_iter, 1), g)
    return replace(last, n_iter=n_iter + last.n_iter, n_finishing_iter=last.n_iter)


def _on_matrix(problem: Problem, solver: str, max_iter: float) -> Solution:
    require_room(f"The {solver} solver's table", problem.geometry.sizes, 24, "solver='auto' stores none.")
    sources, targets = np.flatnonzero(problem.a), np.flatnonzero(problem.b)
    costs = problem.geometry.take(sources, targets).matrix()
    plan, prices, n_iter = _ON_MATRICES[solver](costs, problem.a[sources], problem.b[targets], max_iter)
    f, g = np.zeros(len(problem.a)), np.zeros(len(problem.b))
    rows, columns = np.nonzero(plan)
    f[sources] = finite((costs - prices).min(axis=1))
    g[targets] = prices
    arcs = Arcs(sources[rows], targets[columns], costs[rows, columns])
    flows = plan[rows, columns]
    slacks = arcs.costs - f[arcs.rows] - g[arcs.columns]
    size = flows @ np.abs(arcs.costs)
    # Potentials that dwarf the costs have rounded their slacks away.
    gap = flows @ np.abs(slacks) + 1e-16 * (problem.b @ np.abs(g))
    f, g = complete_potentials(problem, f, g)
    return exact_solution(problem, arcs, flows, f, g, max(n_iter, 1), bool(gap <= _GAP * size))


def _proximal_point(problem: Problem, tol: float, max_iter: int | None) -> tuple[Array, int]:
    """Take ever longer KL-proximal steps from a⊗b (Peyré and Cuturi, 2019, Remark 4.9).

    After steps of lengths t_k the plan is the entropic one at epsilon `1 / Σ t_k`, so only potentials are
    kept.
    """
    geometry = problem.geometry
    a, b = problem.a, problem.b
    n_iter = 0
    start = None
    if geometry.forbids:
        solve_exact(problem, tol, None, None)  # Raises if infeasible, which these steps could never tell.
    spread = epsilon = geometry.spread(a / a.sum(), b / b.sum()) or 1.0
    for _ in range(_PROXIMAL_STEPS):
        left = max_iter and max_iter - n_iter
        step = solve_entropic(problem, epsilon, "accelerated", _PROXIMAL_GAP, left, start)
        n_iter = n_iter + step.n_iter
        epsilon = epsilon / (1 + _STEP_GROWTH)
        start = Start(step.g, epsilon, trusted=True)
        is_close = step.cost - lower_bound(geometry, a, b, step.g) <= _PROXIMAL_GAP * spread * a.sum()
        if is_close or n_iter >= (max_iter or math.inf):
            break
    return step.g, n_iter
