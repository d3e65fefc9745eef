"""Entropic transport: find a good start, lower epsilon in stages, converge, and check the result."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skot._arrays import full
from skot._typing import Array
from skot.geometry.base import finite
from skot.geometry.on_device import placed
from skot.numerics.anderson import anderson
from skot.numerics.annealing import MAX_FALL, STAGE_RATIO, STAGE_TOL, falling_epsilons
from skot.numerics.stopping import Budget, Patience
from skot.solvers.linear.entropic.marginals import Marginal, folded
from skot.solvers.linear.entropic.newton import damped_newton
from skot.solvers.linear.entropic.sampled import can_sample, refine_on_samples, subsample
from skot.solvers.linear.entropic.semidual import Iterate, SemiDual
from skot.solvers.linear.entropic.sharded import sharded
from skot.solvers.linear.entropic.solution import solution_at, unit_marginals
from skot.solvers.linear.problem import Problem, Solution

VARIANTS = "accelerated", "log", "sinkhorn"
# Annealing starts at this share of the cost's spread.
_FIRST_REG = 0.1
_COARSENING = 8  # points to a cell of the coarse problem
_COARSE_TOL = 1e-3
_MIN_COARSENED_ENTRIES = 2**19
# A coarse problem says nothing of the fine one until epsilon blurs about this many of its cells.
_CELL_BLUR = 10
# Iterations in which Anderson must cut the error tenfold, or hand over to Newton. On a kernel in blocks,
# Newton's steps take few passes.
_PATIENCE, _PATIENCE_IN_BLOCKS = 25, 6
_PLAIN_MAX_ITER = 10_000


class Start(NamedTuple):
    """A column potential, and the epsilon at which it was found."""

    g: Array
    epsilon: float
    trusted: bool = False  # whether it comes from this very problem


def solve_entropic(
    problem: Problem, epsilon: float, solver: str, tol: float, max_iter: int | None, start: Start | None
) -> Solution:
    """Iterate on the device in use. The potentials come back to where the problem's cost is."""
    geometry = sharded(placed(problem.geometry))
    start = start and Start(geometry.put(start.g), float(start.epsilon), start.trusted)
    found = _solve(replace(problem, geometry=geometry), float(epsilon), solver, tol, max_iter, start)
    return found if geometry is problem.geometry else found.on_host()


def _solve(
    problem: Problem, epsilon: float, solver: str, tol: float, max_iter: int | None, start: Start | None
) -> Solution:
    run = _Run(problem, solver, Budget(max_iter or (_PLAIN_MAX_ITER if solver == "sinkhorn" else math.inf)))
    goal = 0.9 * tol  # The rest is for the kernel's rounding and truncation.
    dual = run.semidual(epsilon, goal)
    if start is not None and start.trusted and (solution := solution_at(problem, dual, start.g)).error <= tol:
        return replace(solution, n_iter=1)
    solution = solution_at(problem, dual, run.solve(dual, start))
    previous_error = math.inf
    while tol < solution.error < previous_error / 2 and not run.budget.is_spent:
        # The stored kernel may have misled us. Build a finer one, around the new potential.
        goal = max(goal / 3, tol / 10)
        previous_error = solution.error
        dual = run.semidual(epsilon, goal)
        solution = solution_at(problem, dual, run.converge(dual, solution.g))
    return solution


def rough_potential(problem: Problem, reg: float, max_iter: int) -> Array:
    """Return a cheap estimate of the column potential, from which an exact solver can start."""
    run = _Run(problem, "accelerated", Budget(max_iter))
    epsilon = reg * (run.spread or 1.0)
    return run.solve(run.semidual(epsilon, STAGE_TOL), None)


@dataclass
class _Run:
    problem: Problem
    solver: str
    budget: Budget

    @cached_property
    def marginals(self) -> tuple[Marginal, Marginal]:
        return unit_marginals(self.problem)

    @cached_property
    def spread(self) -> float:
        source, target = self.marginals
        return self.problem.geometry.spread(source.weights, target.weights)

    def semidual(self, epsilon: float, tol: float) -> SemiDual:
        store = self.solver != "log"
        return SemiDual(self.problem.geometry, *self.marginals, epsilon, tol, self.budget, store)

    def converge(self, dual: SemiDual, g: Array) -> Array:
        if self.budget.is_spent:
            return g
        if self.solver == "sinkhorn":
            while not dual.is_finished(current := dual.evaluate(g)):
                g = current.update
            return g
        g, is_done = self.refine(dual, g)
        return g if is_done else _iterate(dual, g)

    def refine(self, dual: SemiDual, g: Array) -> tuple[Array, bool]:
        """Improve g on samples, if the kernel is too large to keep. Also tell whether that should do."""
        if self.solver == "accelerated" and can_sample(dual, g):
            return refine_on_samples(dual, g, _iterate)
        return g, False

    def solve(self, dual: SemiDual, start: Start | None) -> Array:
        """Return the potential that solves `dual`, by way of the stages between it and the start."""
        if self.solver == "sinkhorn":
            return self.converge(dual, full(dual.target.weights, 0) if start is None else start.g)
        if start is not None and not start.trusted:
            # A start from another problem can be worse than none, so it must first prove itself.
            stages = falling_epsilons(start.epsilon / STAGE_RATIO, dual.epsilon)
            trial = self.semidual(stages[0], STAGE_TOL) if stages else dual
            g, is_done = self.refine(trial, start.g)
            if is_done and trial is dual:
                return g
            reached = _accelerate(trial, g)
            if reached.error > 3 * STAGE_TOL and not self.budget.is_spent:
                return self.solve(dual, None)
            if trial is dual:
                return damped_newton(dual, reached).g
            start = Start(reached.g, trial.epsilon / STAGE_RATIO)
        g, first, _ = start or self.cold_start(dual.epsilon)
        for epsilon in falling_epsilons(first, dual.epsilon):
            g = self.converge(self.semidual(epsilon, STAGE_TOL), g)
        return self.converge(dual, g)

    def cold_start(self, epsilon: float) -> Start:
        """Start from a coarser problem (Peyré and Cuturi, 2019, Remark 4.23), or from 0 at a high epsilon."""
        n, m = self.problem.geometry.sizes
        coarse = None
        if n * m >= _MIN_COARSENED_ENTRIES:
            coarse = self.problem.coarsen(_COARSENING) or subsample(self.problem, _COARSENING)
        if coarse is None:
            first = min(_FIRST_REG * self.spread, MAX_FALL * epsilon)
            return Start(self.problem.geometry.put(np.zeros(m)), first)
        problem, prolongation = coarse
        blurring = _CELL_BLUR * self.spread / min(problem.geometry.sizes)
        epsilon = max(epsilon, min(blurring, MAX_FALL * epsilon))
        run = _Run(problem, self.solver, Budget(self.budget.limit))
        dual = run.semidual(epsilon, _COARSE_TOL)
        f = dual.evaluate(run.solve(dual, None)).rows.potential
        softmins = finite(prolongation.softmin(folded(dual.source, f, epsilon), epsilon))
        return Start(self.marginals[1].half_step(softmins, epsilon).potential, epsilon)


def _iterate(dual: SemiDual, g: Array) -> Array:
    return damped_newton(dual, _accelerate(dual, g)).g


def _accelerate(dual: SemiDual, g: Array) -> Iterate:
    """Run Sinkhorn's iteration under Anderson's method, until it is done or slows down."""
    current = dual.evaluate(g)
    iterates = anderson(dual.evaluate, current, current.columns.mass**0.5 / dual.epsilon, dual.epsilon)
    patience = Patience(current.error, _PATIENCE_IN_BLOCKS if dual.is_in_blocks else _PATIENCE, factor=10)
    while not (dual.is_finished(current) or patience.has_run_out):
        current = next(iterates)
        patience.record(current.error)
    return current
