"""Conditional gradient: solve the linear problem that the gradient poses, and step towards its plan.

With entropy and whole steps this is equation 10.28 of Peyré and Cuturi (2019).
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.special import kl_div

from skot._arrays import beside, namespace, to_host, total
from skot._progress import steps
from skot._typing import Array
from skot.backends.devices import current_device
from skot.geometry import CostMatrix
from skot.geometry.base import Geometry, fold_weights, hide_massless
from skot.geometry.on_device import OnDevice
from skot.solvers.gromov.iterates import Dense, Iterate, LowRank, dense_at
from skot.solvers.gromov.problem import GromovProblem
from skot.solvers.gromov.structure import Uploaded
from skot.solvers.linear.dispatch import run, threads_for
from skot.solvers.linear.entropic.sinkhorn import Start
from skot.solvers.linear.options import Options
from skot.solvers.linear.problem import Problem, Solution
from skot.solvers.linear.transport import Transport

_INNER_SHARE = 0.03  # an entropic step's tolerance, as a share of how far the last one moved
_LOOSEST_TOL = 1e-2
_STEP_SLACK = 10  # the descent ends at moves of this many times tol
# Costs below this share of the spread count as 0, where a relative gain is judged.
_SMALL_COST = 1e-3
_TINY = 1e-300


class DescentState(NamedTuple):
    iterate: Iterate
    step: Any = None  # the last linear problem's Transport
    potential: Any = None  # its `g`, for the gradient itself
    value: float = np.inf
    change: float = np.inf  # of the last step, to compare with tol
    n_iter: int = 0


@dataclass(frozen=True)
class Descent:
    problem: GromovProblem
    epsilon: float
    tol: float

    def run(self, state: DescentState, max_iter: int) -> DescentState:
        """Step until little changes, or `n_iter` reaches `max_iter`."""
        if state.step is not None and state.step.epsilon != self.epsilon:
            state = state._replace(value=np.inf, change=np.inf)
        if self.epsilon and not self.problem.is_kl and (like := current_device()) is not None:
            return _to_host(self._walk(_to_device(state, self.problem, like), max_iter), self.problem)
        return self._walk(state, max_iter)

    def _walk(self, state: DescentState, max_iter: int) -> DescentState:
        for _ in steps(range(state.n_iter, max_iter), "iterations", None):
            if self.is_finished(state):
                break
            state = self._entropic_step(state) if self.epsilon else self._exact_step(state)
        return state

    def is_finished(self, state: DescentState) -> bool:
        if state.change > self.tol:
            # The plan cannot settle more finely than its steps can be solved.
            has_failed = state.change < np.inf and not state.step.converged
            return has_failed and state.change <= state.step.marginal_error
        # Early steps are solved loosely. One that missed even its own tolerance will do no better next time.
        return state.step.marginal_error <= self.tol or not state.step.converged

    def _solve(self, state: DescentState, tol: float) -> DescentState:
        """Return the state that a whole step reaches."""
        iterate = state.iterate
        linear = replace(self.problem.linear, geometry=iterate.geometry)
        if self.problem.is_semi_relaxed:
            step = _row_by_row(linear, self.epsilon, tol)
        else:
            # Small exact problems are faster from scratch.
            is_warm = state.step is not None and (self.epsilon or linear.n_entries > 200**2)
            start = Start(state.potential + iterate.column_shift, state.step.epsilon) if is_warm else None
            with threads_for(linear):
                options = Options(0.0, self.epsilon, "auto", tol, None)
                step = run(linear, linear.geometry, self.epsilon, options, start)
        reached = iterate.at(step)
        value = reached.cost + (step.value - step.cost)
        return DescentState(reached, step, step.g - iterate.column_shift, value, np.inf, state.n_iter + 1)

    def _entropic_step(self, state: DescentState) -> DescentState:
        tol = min(max(_INNER_SHARE * _STEP_SLACK * state.change, self.tol), _LOOSEST_TOL)
        whole = self._solve(state, tol)
        here: Any = state.iterate
        if state.value == np.inf:
            return whole._replace(change=1.0)
        whole = whole._replace(change=here.distance(whole.iterate, self.epsilon) / _STEP_SLACK)
        if isinstance(here, LowRank) or whole.change <= self.tol:
            return whole
        # A whole step gains at least this gap, less the curvature. Where that is a loss, it could cycle.
        there: Any = whole.iterate
        curvature = there.cost - here.cost - here.slope(there)
        gap = self._gap(here.plan, there.plan) if curvature > 0 else 0.0
        if 0 < gap < 2 * curvature:
            return whole._replace(iterate=here.toward(there, gap / (2 * curvature)))
        return whole

    def _gap(self, plan: Array, best: Array) -> float:
        """Return by how much `best`, which solves the linear problem, beats `plan` in it, at least."""
        xp = namespace(plan)
        gap = self.epsilon * _divergence(plan, best)
        for axis, tau in zip((1, 0), self.problem.linear.tau, strict=True):
            if tau < np.inf:
                gap += tau * _divergence(xp.sum(plan, axis=axis), xp.sum(best, axis=axis))
        return gap

    def _exact_step(self, state: DescentState) -> DescentState:
        whole = self._solve(state, self.tol)
        here = state.iterate
        if state.value == np.inf:
            return whole
        if isinstance(here, Dense) and isinstance(whole.iterate, Dense):
            t, value = self._line_search(here, whole.iterate)
            whole = whole._replace(iterate=here.toward(whole.iterate, t), value=value) if t < 1 else whole
        return whole._replace(change=max(state.value - whole.value, 0) / self._scale(whole.value))

    def _scale(self, value: float) -> float:
        """Return what a gain is a share of: the value, or its lead over the empty plan's if that is less."""
        problem = self.problem
        linear = self.problem.linear
        empty = linear.tau[0] * linear.a.sum() + linear.tau[1] * linear.b.sum()
        floor = _SMALL_COST * min(problem.spread, *linear.tau) * problem.total
        return min(abs(value) + floor, abs(empty - value) + _TINY)

    def _line_search(self, here: Dense, there: Dense) -> tuple[float, float]:
        """Return the best share of the way, and the value there. The cost is a parabola along it."""
        slope = here.slope(there)
        linear = self.problem.linear
        curvature = there.cost - here.cost - slope
        sides = zip(linear.tau, (1, 0), (linear.a, linear.b), strict=True)
        relaxed = [
            (tau, here.plan.sum(k), there.plan.sum(k), masses) for tau, k, masses in sides if tau < np.inf
        ]

        def value(t: float) -> float:
            penalty = sum(tau * kl_div((1 - t) * p + t * q, masses).sum() for tau, p, q, masses in relaxed)
            return float(here.cost + t * (slope + t * curvature) + penalty)

        if relaxed:
            inside = minimize_scalar(value, bounds=(0, 1), options={"xatol": 1e-9}).x
        else:
            inside = np.clip(-slope / (2 * curvature), 0, 1) if curvature > 0 else 1.0
        best = float(min(1.0, inside, key=value))
        return best, value(best)


def _divergence(p: Array, q: Array) -> float:
    xp = namespace(p)
    return total(p * (xp.log(p + _TINY) - xp.log(q + _TINY)) - p + q)


def _row_by_row(linear: Problem, epsilon: float, tol: float) -> Transport:
    """Solve a problem whose columns are free: each row goes where it likes best."""
    geometry: Geometry = linear.geometry
    a, b, g = map(geometry.put, (linear.a, linear.b, np.zeros(len(linear.b))))
    entries: tuple[Array, Array, Array] | None = None
    if epsilon:
        f, received, means = geometry.sweep(fold_weights(g, b, epsilon), epsilon, a, True)
        value = float(a @ f) + epsilon * total(a) * (total(b) - 1)
    else:
        rows, columns, f = geometry.cheapest(hide_massless(g, b), 1)
        entries = a[a > 0], rows[a > 0], columns[a > 0]
        received = np.bincount(columns, a, len(b))
        means = f
        value = float(a @ f)
    solution = Solution(f, g, (a, received), float(a @ means), value, 0.0, 1, entries)
    return Transport(linear, geometry, solution, epsilon, "rows", tol)


def _to_device(state: DescentState, problem: GromovProblem, like: Any) -> DescentState:
    left, right = (Uploaded.of(side, like) for side in (problem.left, problem.right))
    features = None if problem.features is None else beside(problem.features, like)
    there = replace(problem, left=left, right=right, features=features)  # type: ignore[arg-type]
    plan = state.iterate.plan
    iterate = dense_at(there, beside(plan.toarray() if sparse.issparse(plan) else plan, like))
    potential = None if state.potential is None else beside(state.potential, like)
    return state._replace(iterate=iterate, potential=potential)


def _to_host(state: Any, problem: GromovProblem) -> Any:
    plan = to_host(state.iterate.plan)
    gradient = to_host(state.iterate.gradient)
    step = copy(state.step)
    step.f, step.g = to_host(step.f), to_host(step.g)
    step.marginals = tuple(map(to_host, step.marginals))
    if isinstance(step._geometry, OnDevice):
        step._geometry = CostMatrix(np.array(to_host(step._geometry.operands.left)))
    iterate = Dense(problem, plan, gradient)
    return state._replace(iterate=iterate, step=step, potential=to_host(state.potential))
