"""Damped Newton: the line search that all such methods here share, and one for regularised programs."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from skot._typing import Array
from skot.numerics.linear_systems import solve_definite
from skot.numerics.programs import Optimum, Program
from skot.numerics.stopping import Budget

_MAX_STEPS = 200
_MAX_HALVINGS = 40
_MIN_DAMPING = 1e-10
_ROUNDING = 1e-14

# The regulariser's convex conjugate at each variable's gain over epsilon: its first derivative, which is the
# variable over its reference; its second derivative; and its value.
Conjugate = Callable[[Array], tuple[Array, Array, Array]]
_Trial = TypeVar("_Trial")


def backtrack(
    visit: Callable[[float], _Trial],
    accepts: Callable[[_Trial, float], bool],
    *,
    n_trials: int,
    length: float = 1.0,
    ratio: float = 2.0,
) -> tuple[_Trial | None, float]:
    """Shorten the step by `ratio` until a trial is accepted. Return it and its length, or None and 0."""
    for _ in range(n_trials):
        if accepts(trial := visit(length), length):
            return trial, length
        length /= ratio
    return None, 0.0


class _DualPoint(NamedTuple):
    multipliers: Array
    x: Array
    curvatures: Array
    objective: float
    error: float


def solve_regularised(
    program: Program,
    reference: Array,
    conjugate: Conjugate,
    epsilon: float,
    start: Array,
    tol: float,
    budget: Budget,
) -> Optimum:
    """Maximise the dual by Newton steps, damped the more for each that had to be shortened."""
    A = sparse.csr_array(program.constraints)
    totals = program.totals
    scales = np.maximum(A.power(2) @ reference, np.abs(totals))
    scales[scales == 0] = 1

    def visit(multipliers: Array) -> _DualPoint:
        with np.errstate(over="ignore", invalid="ignore"):
            ratios, curvatures, values = conjugate((multipliers @ A - program.costs) / epsilon)
            x = reference * ratios
            objective = totals @ multipliers - epsilon * (reference @ values)
            return _DualPoint(multipliers, x, reference * curvatures, objective, program.error(x))

    def step_from(at: _DualPoint, damping: float) -> tuple[_DualPoint | None, float]:
        gradient = totals - A @ at.x
        ridge = max(damping * min(at.error, 1), _MIN_DAMPING) * scales
        step = epsilon * solve_definite((A * at.curvatures) @ A.T + sparse.diags_array(ridge), gradient)
        noise = _ROUNDING * (np.abs(totals) @ np.abs(at.multipliers) + epsilon * at.x.sum())

        def accepts(trial: _DualPoint, length: float) -> bool:
            """Armijo's condition, or a lower error once the gain is lost in rounding."""
            gain = trial.objective - at.objective
            armijo = max(0.1 * (gradient @ step) * length, noise)
            return gain > armijo or (gain >= -noise and trial.error < at.error)

        return backtrack(lambda t: visit(at.multipliers + t * step), accepts, n_trials=_MAX_HALVINGS)

    current = visit(start)
    damping = 0.1
    for _ in range(_MAX_STEPS):
        if current.error <= tol or budget.is_spent:
            break
        budget.used += 1
        trial, length = step_from(current, damping)
        if trial is None:
            break
        current = trial
        damping *= 0.25 if length == 1 else 1 / length
    return Optimum(current.x, current.multipliers)
