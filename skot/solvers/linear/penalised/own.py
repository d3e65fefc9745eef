"""A penalty that the user gives, as a function of the plan."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skot._typing import Array
from skot._validation import as_floats
from skot._warnings import collecting
from skot.geometry import CostMatrix
from skot.numerics.stopping import Budget
from skot.solvers.linear.constrained.quadratic import quadratic_transport
from skot.solvers.linear.dispatch import solve_path
from skot.solvers.linear.options import Options
from skot.solvers.linear.penalised.descent import ConditionalGradient, Iterate, require_room_for_descent
from skot.solvers.linear.penalised.penalties import reciprocal
from skot.solvers.linear.problem import Problem
from skot.solvers.linear.transport import Transport

_MAX_ITER = 1000
_INNER_SHARE, _LEAST_TOL = 1e-2, 1e-10  # a step's tolerance, as a share of the descent's


def solve_with_penalty(problem: Problem, penalty: Any, options: Options, init: Any) -> Transport:
    own = _OwnPenalty(*_check_penalty(penalty))
    if not problem.is_balanced:
        raise ValueError("penalty needs a balanced problem: one without tau or mass.")
    require_room_for_descent(problem.geometry.sizes)
    tol = options.tolerance(problem.geometry)
    inner = replace(options, tol=max(_INNER_SHARE * tol, _LEAST_TOL), max_iter=None)
    plain = next(solve_path(problem, [inner], init))
    return _Descent(
        problem, [own], inner, tol, options.max_iter or _MAX_ITER, options.max_iter is None
    ).solve(plain)


def _check_penalty(penalty: Any) -> tuple[Callable[[Array], Any], Callable[[Array], Any]]:
    if isinstance(penalty, tuple | list) and len(penalty) == 2 and all(map(callable, penalty)):
        return penalty[0], penalty[1]
    if not callable(penalty):
        raise ValueError(f"penalty must be a function of the plan, or a pair of them; got {penalty!r}.")

    def both(plan: Array) -> Any:
        if not (isinstance(found := penalty(plan), tuple | list) and len(found) == 2):
            raise ValueError("penalty must return two things: its value, and its gradient in the plan.")
        return found

    return lambda plan: both(plan)[0], lambda plan: both(plan)[1]


@dataclass
class _OwnPenalty:
    function: Callable[[Array], Any]
    gradient: Callable[[Array], Any]
    is_concave = False

    def summarise(self, plan: Array) -> Array:
        return plan

    def value(self, summary: Array) -> float:
        value = as_floats(self.function(summary.copy()), "The penalty's value")
        if value.size != 1 or not math.isfinite(value.item()):
            raise ValueError(f"The penalty's value must be one finite number; got {value!r}.")
        return value.item()

    def add_gradient(self, summary: Array, out: Array) -> None:
        gradient = as_floats(self.gradient(summary.copy()), "The penalty's gradient")
        if gradient.shape != out.shape:
            raise ValueError(f"The penalty's gradient has shape {gradient.shape}, but the plan {out.shape}.")
        if not np.isfinite(gradient).all():
            raise ValueError(
                "The penalty's gradient must be finite, even where the plan is 0. For entropy, use reg."
            )
        out += gradient


class _Descent(ConditionalGradient):
    """Without entropy each linear problem gives a vertex, and steps towards those soon zigzag.

    So the penalty's curvature along the last step is put into a quadratic problem, whose plan is a better
    goal. That is the spectral projected gradient of Birgin, Martínez and Raydan (2000).
    """

    advice = "Raise max_iter or tol, and check that the gradient is that of the value."
    _last: tuple[Array, Array] | None = None  # the plan and its gradient

    def _step(self, current: Iterate, goal: Iterate, gradient: Array) -> Iterate:
        last = self._last
        self._last = current.plan, gradient
        projected = None if last is None or self._epsilon else self._projected(current.plan, gradient, *last)
        if projected is None:
            return self._best_between(current, goal)
        # Near the end, gains are lost in the rounding of the values.
        noise = _LEAST_TOL * (abs(current.value) + abs(np.vdot(gradient, current.plan)))
        if self._objective(projected) <= self._objective(current) + 10 * noise:
            return projected
        return min((self._best_between(current, one) for one in (projected, goal)), key=self._objective)

    def _projected(
        self, plan: Array, gradient: Array, last_plan: Array, last_gradient: Array
    ) -> Iterate | None:
        problem = self.problem
        precisions = np.outer(reciprocal(problem.a), reciprocal(problem.b / problem.b.sum()))
        step = plan - last_plan
        curvature = np.vdot(step, gradient - last_gradient) / (np.vdot(step, step * precisions) or np.inf)
        if not curvature > 0:
            return None
        costs = CostMatrix(self._costs + gradient - curvature * plan * precisions)
        with collecting():
            found = quadratic_transport(replace(problem, geometry=costs), curvature, _LEAST_TOL, Budget())
        if not found.marginal_error <= self.options.tolerance(costs):
            return None
        goal = found.plan().toarray()
        return Iterate(goal, [goal], float(goal[goal > 0] @ self._costs[goal > 0]))
