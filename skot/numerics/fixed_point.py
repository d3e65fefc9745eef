"""The loop that the generalised Sinkhorn iterations share: Anderson's method, guarded."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skot._progress import tick
from skot._typing import Array
from skot._validation import check_count
from skot._warnings import warn_unconverged
from skot.solvers.linear.entropic.anderson import History
from skot.solvers.linear.entropic.semidual import Budget
from skot.solvers.linear.entropic.sinkhorn import STAGE_TOL, falling_epsilons

_RESTART, _MAX_LEAP, _MAX_GROWTH, _ROUNDING = 50, 5.0, 3.0, 1e-13
# Without max_iter, a run gives up when this many iterations fail to halve its error.
_PATIENCE = 2000
_MAX_STALLS = 2
_FIRST_REG, _MAX_FALL = 0.3, 1e7


class Round(NamedTuple):
    """What one plain iteration makes of a vector of logarithms."""

    update: Array
    error: float
    masses: Array  # how much each entry matters
    found: Any  # whatever the caller wants of this point
    objective: float | None = None  # that the plain iteration never lowers

    def is_no_worse_than(self, other: "Round") -> bool:
        if self.objective is None or other.objective is None:
            return self.error <= _MAX_GROWTH * other.error
        return self.objective >= other.objective - _ROUNDING * (1 + abs(other.objective))


def budget_of(max_iter: int | None) -> Budget:
    return Budget(math.inf if max_iter is None else check_count(max_iter, "max_iter"))


def iterate(step: Callable[[Array], Round], x: Array, tol: float, budget: Budget) -> Round:
    """Return the round with the least error."""

    def counted(point: Array) -> Round:
        budget.used += 1
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            found = step(point)
        tick(found.error)
        return found

    best = current = counted(x)
    milestone, deadline, age = best.error / 2, budget.used + _PATIENCE, 0
    while best.error > tol and budget.used < (budget.limit if budget.limit < math.inf else deadline):
        if age % _RESTART == 0:
            history = History(np.sqrt(current.masses))
        leap = history.leap(current.update - x)
        point = current.update + np.clip(leap, -_MAX_LEAP, _MAX_LEAP)
        trial, age = counted(point), age + 1
        if leap.any() and not trial.is_no_worse_than(current) and not budget.is_spent:
            history.forget()
            trial = counted(point := current.update)
        if not np.isfinite(trial.update).all():
            break
        history.record(point - x, trial.update - current.update)
        x, current, best = point, trial, trial if trial.error < best.error else best
        if best.error < milestone:
            milestone, deadline = best.error / 2, budget.used + _PATIENCE
    return best


def early_stages(first: float, epsilon: float) -> list[float]:
    """Huge costs inflate the spread, and potentials begun at that size would keep no digit at epsilon's."""
    return falling_epsilons(min(first, _MAX_FALL * epsilon), epsilon)


def anneal(
    step: Callable[[float, Array], Round],
    size: int,
    spread: float,
    epsilon: float,
    tol: float,
    budget: Budget,
) -> Round:
    """Lower epsilon in stages. The vector is a potential over epsilon, and `step` takes epsilon first."""
    potential, n_stalls = np.zeros(size), 0
    for stage in early_stages(_FIRST_REG * spread, epsilon):
        # After stages that stalled, the sharper ones would each take as long to do the same.
        if budget.used < budget.limit - 1 and n_stalls < _MAX_STALLS:
            early = Budget(budget.limit - budget.used - 1)
            reached = iterate(partial(step, stage), potential / stage, STAGE_TOL, early)
            potential = stage * reached.update
            n_stalls += reached.error > STAGE_TOL
            budget.used += early.used
    return iterate(partial(step, epsilon), potential / epsilon, tol, budget)


def report(
    what: str, error: float, tol: float, n_iter: int, advice: str = "Raise max_iter, reg or tol."
) -> bool:
    """Return whether a run converged, and warn if not."""
    if not error <= tol:
        warn_unconverged(
            f"{what} did not converge: it stopped after {n_iter} iterations, with an error of {error:.3g}. "
            + advice
        )
    return bool(error <= tol)
