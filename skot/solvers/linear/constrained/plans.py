"""From a transport problem to a program over its arcs, and from that program's optimum to a `Transport`."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import rel_entr

from skot._memory import require_room
from skot._typing import Array
from skot.geometry.base import Arcs, fold_weights
from skot.numerics.annealing import STAGE_TOL, falling_epsilons
from skot.numerics.newton import solve_regularised
from skot.numerics.programs import VARIABLE_BYTES, Optimum, Program, marginal_constraints, solve_linear
from skot.numerics.stopping import Budget, budget_of, warn_unless_converged
from skot.solvers.linear.options import Options
from skot.solvers.linear.problem import Problem, Solution, cost_spread
from skot.solvers.linear.transport import Transport


def usable_arcs(problem: Problem) -> Arcs:
    """List the allowed pairs of points that have mass."""
    require_room("A constrained plan", problem.geometry.sizes, VARIABLE_BYTES, "Use fewer points.")
    costs = problem.geometry.matrix()
    rows, columns = np.nonzero(np.outer(problem.a > 0, problem.b > 0) & (costs < np.inf))
    return Arcs(rows, columns, costs[rows, columns])


def independent_plan(problem: Problem, arcs: Arcs) -> Array:
    return problem.a[arcs.rows] * (problem.b[arcs.columns] / problem.b.sum())


def plain_program(problem: Problem, arcs: Arcs) -> Program:
    constraints = marginal_constraints((arcs.rows, arcs.columns), problem.geometry.sizes)
    return Program(arcs.costs, constraints, np.append(problem.a, problem.b))


def solve_constrained(
    problem: Problem, arcs: Arcs, program: Program, options: Options, infeasible: Callable[[], ValueError]
) -> Transport:
    """Solve exactly or with entropy. The program's first constraints are the two marginals."""
    budget = budget_of(options.max_iter)
    epsilon = options.resolve_epsilon(lambda: cost_spread(problem.geometry, problem))
    tol = options.tolerance(problem.geometry)
    reference = independent_plan(problem, arcs)
    if not epsilon:
        if (vertex := solve_linear(program, budget, tol)) is None:
            raise infeasible()
        return as_transport(problem, arcs, program, vertex, 0.0, 0.0, tol, budget)
    log_caps = fold_weights(np.zeros(len(reference)), program.caps / reference, 1.0)
    conjugate = partial(_capped_entropy_conjugate, log_caps)
    whole_spread = problem.geometry.spread(problem.a / problem.a.sum(), problem.b / problem.b.sum())
    stages = [*falling_epsilons(whole_spread, epsilon), epsilon]
    multipliers = np.zeros(len(program.totals))
    n = len(problem.a)
    h = fold_weights(np.zeros(len(problem.b)), problem.b / problem.b.sum(), stages[0])
    multipliers[:n] = np.nan_to_num(problem.geometry.softmin(h, stages[0]), posinf=0)
    for stage in stages:
        goal = tol if stage == epsilon else STAGE_TOL / 10
        found = solve_regularised(program, reference, conjugate, stage, multipliers, goal, budget)
        multipliers = found.multipliers
        # Newton's method cannot tell an infeasible problem from a hard one.
        has_stalled = program.error(found.x) > goal and not budget.is_spent
        if has_stalled and solve_linear(program, Budget(0), tol) is None:
            raise infeasible()
    total = problem.b.sum()  # a⊗b is this many times the reference.
    multipliers[:n] -= epsilon * np.log(total)
    entropy = rel_entr(found.x, total * reference).sum() - found.x.sum() + total**2
    transport = as_transport(problem, arcs, program, found, epsilon, entropy, tol, budget)
    transport._is_dense = True
    return transport


def _capped_entropy_conjugate(log_caps: Array, gains: Array) -> tuple[Array, Array, Array]:
    ratios = np.exp(np.minimum(gains, log_caps))
    beyond = np.where(ratios > 0, np.maximum(gains - log_caps, 0), 0)
    return ratios, ratios * (beyond == 0), ratios * (1 + beyond)


def as_transport(
    problem: Problem,
    arcs: Arcs,
    program: Program,
    found: Optimum,
    epsilon: float,
    penalty: float,
    tol: float,
    budget: Budget,
) -> Transport:
    n, m = problem.geometry.sizes
    rows, columns, costs = arcs.subset(found.x > 0)
    flows = found.x[found.x > 0]
    f, g, _ = np.split(found.multipliers, [n, n + m])
    marginals = np.bincount(rows, flows, n), np.bincount(columns, flows, m)
    cost = float(flows @ costs)
    solver = "newton" if epsilon else "highs"
    error = program.error(found.x)
    n_iter = max(budget.used, 1)
    value = cost + epsilon * float(penalty)
    entries = flows, rows, columns
    solution = Solution(f, g, marginals, cost, value, error, n_iter, entries, is_penalised=True)
    warn_unless_converged(f"The {solver} solver", error, tol, n_iter)
    return Transport(problem, problem.geometry, solution, epsilon, solver, tol)
