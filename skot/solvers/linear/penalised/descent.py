"""Generalised conditional gradient (Rakotomamonjy, Flamary and Courty, 2015).

Each step adds the penalty's gradient to the cost, solves that transport problem from the last potentials,
and moves towards its plan. A concave penalty lies below its tangent, so it can take whole steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from skot._memory import require_room
from skot._progress import steps
from skot._typing import Array
from skot._warnings import warn_unconverged
from skot.backends.devices import computing_on
from skot.geometry import CostMatrix
from skot.numerics.stopping import is_out_of_reach
from skot.solvers.linear.dispatch import run, threads_for, warn_if_short
from skot.solvers.linear.entropic.sinkhorn import Start
from skot.solvers.linear.options import Options
from skot.solvers.linear.penalised.penalties import Penalty, reciprocal
from skot.solvers.linear.problem import Problem, Solution
from skot.solvers.linear.transport import Transport

_ROUGH_TOL = 1e-3  # of all steps but the last, under a concave penalty
_ARRAYS_HELD = 6
# Gaps below this share of the objective's terms are noise.
_NOISE = 1e-9
_ROUNDING = 1e-12  # of the cost, which may hold a large constant
_PACE_WINDOW = 40  # steps over which the rate of convergence is measured


def require_room_for_descent(sizes: tuple[int, int]) -> None:
    require_room("A penalised plan", sizes, 8 * _ARRAYS_HELD, "Use fewer rows, or no penalty.")


@dataclass(frozen=True)
class Iterate:
    plan: Array
    summaries: list[Array]
    value: float  # without the penalties


@dataclass
class ConditionalGradient:
    """Stops once the gain that a step promises has fallen to `tol` times the largest so far."""

    problem: Problem
    penalties: Sequence[Penalty]
    options: Options
    tol: float
    max_iter: int
    may_give_up: bool = False  # once the gaps fall too slowly to get there within max_iter
    advice = "Raise max_outer_iter, outer_tol or reg."

    def solve(self, plain: Transport) -> Transport:
        """Start from the solution of the problem without penalties."""
        geometry = self.problem.geometry
        is_concave = all(penalty.is_concave for penalty in self.penalties)
        if not (is_concave or self.problem.is_balanced):
            raise ValueError("With tau or mass, the only penalty available is class_reg with 'lpl1'.")
        # Whole steps forget the errors of earlier plans.
        tol = max(self.options.tolerance(geometry), _ROUGH_TOL * (is_concave and plain.epsilon > 0))
        with threads_for(self.problem), computing_on("numba"):
            self._costs = geometry.matrix()
            self._epsilon = plain.epsilon
            current = self._observe(plain, plain.value)
            last = plain
            largest = 0.0
            n_iter = 0
            gaps: list[float] = []
            for _ in steps(range(self.max_iter), "steps", self.max_iter):
                gradient = np.zeros(geometry.sizes)
                n_iter = n_iter + 1
                for penalty, summary in zip(self.penalties, current.summaries, strict=True):
                    penalty.add_gradient(summary, gradient)
                before = last
                last = self._linearised(gradient, replace(self.options, tol=tol), last)
                slope = float(np.vdot(gradient, current.plan))
                gap = current.value + slope - last.value
                goal = self._observe(last, last.value, gradient)
                largest = max(largest, gap)
                noise = _NOISE * (abs(slope) + abs(last.value - last.cost)) + _ROUNDING * abs(last.cost)
                if settled := gap <= max(self.tol * largest, noise):
                    break
                if not (before.converged or last.converged or self.options.max_iter):
                    break  # These costs cannot be resolved, and later steps would fail as slowly.
                gaps.append(gap)
                wanted_gap = self.tol * largest
                if self.may_give_up and is_out_of_reach(gaps, wanted_gap, self.max_iter, _PACE_WINDOW):
                    break
                current = goal if is_concave else self._step(current, goal, gradient)
            if is_concave:
                last = self._linearised(gradient, self.options, last)
                current = self._observe(last, last.value, gradient)
            result = self._result(current, last, gradient, n_iter, settled)
        warn_if_short(last, self.options)
        if not settled and (last.converged or n_iter == self.max_iter):
            warn_unconverged(
                f"The penalised plan was still improving after {n_iter} steps, at {gap / largest:.2g} of its "
                f"fastest pace. {self.advice}"
            )
        return result

    def _step(self, current: Iterate, goal: Iterate, gradient: Array) -> Iterate:
        return self._best_between(current, goal)

    def _linearised(self, gradient: Array, options: Options, last: Transport) -> Transport:
        geometry = CostMatrix.standing_for(self.problem.geometry, self._costs + gradient)
        options = replace(options, tol=options.tolerance(geometry))
        geometry.dtype = np.dtype(np.float64)
        start = Start(last.g, self._epsilon)
        return run(replace(self.problem, geometry=geometry), geometry, self._epsilon, options, start)

    def _observe(self, found: Transport, value: float, gradient: Array | None = None) -> Iterate:
        plan = np.asarray(found.plan(), np.float64) if found.epsilon else found._sparse().toarray()
        value -= 0.0 if gradient is None else float(np.vdot(gradient, plan))
        return Iterate(plan, [penalty.summarise(plan) for penalty in self.penalties], value)

    def _objective(self, point: Iterate) -> float:
        pairs = zip(self.penalties, point.summaries, strict=True)
        return point.value + sum(penalty.value(summary) for penalty, summary in pairs)

    def _best_between(self, first: Iterate, second: Iterate) -> Iterate:
        ends = [_neg_entropy(end.plan) if self._epsilon else 0.0 for end in (first, second)]
        change = second.plan - first.plan

        def at(t: float) -> Iterate:
            plan = first.plan + t * change
            value = first.value + t * (second.value - first.value)
            if self._epsilon:  # All else in the value is linear.
                value += self._epsilon * (_neg_entropy(plan) - (1 - t) * ends[0] - t * ends[1])
            pairs = zip(first.summaries, second.summaries, strict=True)
            summaries = [one + t * (two - one) for one, two in pairs]
            return Iterate(plan, summaries, value)

        def objective(logarithm: float) -> float:
            return self._objective(at(np.exp(logarithm)))

        found = minimize_scalar(objective, bounds=(-12, 0), method="bounded", options={"xatol": 0.1})
        return second if self._objective(second) <= found.fun else at(np.exp(found.x))

    def _result(
        self, point: Iterate, last: Transport, gradient: Array, n_iter: int, settled: bool
    ) -> Transport:
        problem, plan, epsilon = self.problem, point.plan, self._epsilon
        used = plan > 0
        marginals = plan.sum(axis=1), plan.sum(axis=0)
        rows, columns = np.nonzero(used & (epsilon == 0))
        error = last.marginal_error
        if problem.is_balanced:
            error = float(np.abs(marginals[0] - problem.a).sum() + np.abs(marginals[1] - problem.b).sum())
            error /= problem.a.sum()
        cost = float(plan[used] @ self._costs[used])
        value = self._objective(point)
        entries = None if epsilon else (plan[used], rows, columns)
        costs = self._costs + gradient
        if epsilon:
            # A blend of plans is the entropic plan of a slightly different cost.
            with np.errstate(divide="ignore"):
                logarithms = np.log(plan * reciprocal(problem.a)[:, None] * reciprocal(problem.b))
            has_mass = np.outer(problem.a > 0, problem.b > 0)
            np.copyto(costs, last.f[:, None] + last.g - epsilon * logarithms, where=has_mass)
        geometry = CostMatrix.standing_for(problem.geometry, costs)
        outcome = cost, value, error, n_iter, entries, settled
        solution = Solution(last.f, last.g, marginals, *outcome, is_penalised=True)
        tol = self.options.tolerance(problem.geometry)
        return Transport(problem, geometry, solution, epsilon, last.solver, tol)


def _neg_entropy(plan: Array) -> float:
    return float(np.vdot(plan, np.log(plan + 1e-300)))
