"""What the stochastic solvers share: falling epsilons, checks of the error, and a finish if they stall."""

import inspect
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from skot._typing import Array
from skot._validation import check_flag
from skot.geometry.base import finite
from skot.numerics.annealing import STAGE_TOL, falling_epsilons
from skot.numerics.stopping import Budget, Patience
from skot.solvers.linear.entropic.marginals import Hard
from skot.solvers.linear.entropic.semidual import SemiDual
from skot.solvers.linear.entropic.sinkhorn import Start
from skot.solvers.linear.entropic.solution import solution_at, unit_marginals
from skot.solvers.linear.problem import Problem, Solution, masses_with_partners
from skot.solvers.linear.stochastic.gradient import SAG, AveragedSGD
from skot.solvers.linear.stochastic.greedy import GreedyStochastic, Greenkhorn
from skot.solvers.linear.stochastic.online import Online

_FIRST_REG = 0.3  # annealing starts at this share of the cost's spread
# Passes in which a method must halve its error.
_PATIENCE = 200
# The error is checked at least this often as the number of passes doubles.
_CHECKS_PER_DOUBLING = 16


class Method(Protocol):
    def passes(self, g: Array, epsilon: float) -> Iterator[Array]:
        """Start from the column potential g, and yield it after each pass's worth of work."""


METHODS: dict[str, Any] = {
    "sag": SAG,
    "asgd": AveragedSGD,
    "greenkhorn": Greenkhorn,
    "greedy_stochastic": GreedyStochastic,
    "online": Online,
}


def check_solver_params(solver: str, parameters: Mapping[str, Any] | None) -> tuple[dict[str, Any], bool]:
    """Return the method's own parameters, and whether to finish what it leaves."""
    if parameters is None:
        return {}, True
    if not isinstance(parameters, Mapping):
        raise ValueError(f"solver_params must be a dict or None; got {parameters!r}.")
    own = dict(parameters)
    known = [*list(inspect.signature(METHODS[solver]).parameters)[2:], "finish"] if solver in METHODS else []
    if unknown := [name for name in own if name not in known]:
        raise ValueError(f"solver_params has {unknown}, but solver={solver!r} takes {known or 'none'}.")
    return own, check_flag(own.pop("finish", True), "finish")


def solve_stochastic(
    problem: Problem,
    epsilon: float,
    solver: str,
    parameters: Mapping[str, Any],
    rng: np.random.Generator,
    tol: float,
    max_iter: int | None,
    start: Start | None,
) -> Solution:
    """Run one method until it is within `tol`, stalls, or has made `max_iter` passes."""
    support, columns = _support(problem, solver)
    method: Method = METHODS[solver](support, rng, **parameters)
    if start is None:
        g = _first_potential(support)
        first = _FIRST_REG * support.geometry.spread(support.a, support.b)
    else:
        g = start.g[columns]
        first = start.epsilon
    budget = Budget(max_iter or math.inf)
    for stage in [*falling_epsilons(first, epsilon), epsilon]:
        goal = 0.8 * tol if stage == epsilon else STAGE_TOL
        dual = SemiDual(support.geometry, Hard(support.a), Hard(support.b), stage, goal, Budget(), True)
        g = _converge(method, dual, g, budget)
    whole = SemiDual(problem.geometry, *unit_marginals(problem), epsilon, tol, budget, False)
    return replace(solution_at(problem, whole, _scattered(g, columns, problem)), n_iter=max(budget.used, 1))


def online_start(problem: Problem, epsilon: float, rng: np.random.Generator) -> Start:
    """Return the potential after one pass of online Sinkhorn (Mensch and Peyré, 2020, section 5.2)."""
    if epsilon == 0:
        raise ValueError("init='online' needs reg or epsilon above 0.")
    support, columns = _support(problem, "online")
    g = next(Online(support, rng).passes(np.zeros(len(columns)), epsilon))
    return Start(_scattered(finite(g), columns, problem), epsilon)


def _support(problem: Problem, solver: str) -> tuple[Problem, Array]:
    """Return the problem of mass 1 between the points that have any, and the columns among them."""
    if not problem.is_balanced:
        raise ValueError(
            f"The {solver!r} method solves balanced problems. With tau or mass, use solver='auto'."
        )
    a, b = (marginal.weights for marginal in unit_marginals(problem))
    if problem.geometry.forbids:  # A point with no partner can pass for feasible, if it is lighter than tol.
        a, b = masses_with_partners(problem.geometry, a, b)
    rows, columns = np.flatnonzero(a), np.flatnonzero(b)
    geometry = problem.geometry if a.all() and b.all() else problem.geometry.take(rows, columns)
    return Problem(geometry, a[rows], b[columns]), columns


def _scattered(g: Array, columns: Array, problem: Problem) -> Array:
    whole = np.zeros(len(problem.b))
    whole[columns] = g
    return whole


def _first_potential(problem: Problem) -> Array:
    """Take out what each column costs all rows alike, which a gradient would need ages to climb."""
    geometry, a = problem.geometry, problem.a
    if geometry.forbids:
        return geometry.T.c_transform(geometry.c_transform(np.zeros(len(problem.b))))
    return geometry.map_tiles(lambda rows: (None, a[rows] @ geometry.block(rows)))[1]


def _converge(method: Method, dual: SemiDual, g: Array, budget: Budget) -> Array:
    """Return the best potential that the method finds. The checks are not counted as passes."""
    best = dual.evaluate(g)
    patience = Patience(best.error, _PATIENCE)
    passes = method.passes(g, dual.epsilon)
    count = 0
    next_check = 1
    while not (dual.is_finished(best) or budget.is_spent or patience.has_run_out):
        g = next(passes)
        count += 1
        budget.used += 1
        if (count >= next_check or budget.is_spent) and np.isfinite(g).all():
            current = dual.evaluate(g)
            next_check = count + count // _CHECKS_PER_DOUBLING
            best = current if current.is_no_worse_than(best) or dual.is_finished(current) else best
        patience.record(best.error)
    return best.g
