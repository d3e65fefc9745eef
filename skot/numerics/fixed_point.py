"""The loop that the generalised Sinkhorn iterations share: annealed, accelerated and guarded."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from skot._progress import tick
from skot._typing import Array
from skot.numerics.anderson import AnyPoint, anderson
from skot.numerics.annealing import STAGE_TOL, anneal, falling_epsilons
from skot.numerics.stopping import Budget, Patience

# Anderson's history starts afresh this often, so that residuals are weighted by where the mass now is.
RESTART = 40
# Without an objective to guard it, a step may multiply the error by this much.
MAX_ERROR_GROWTH = 4.0
_ROUNDING = 1e-13
# Without max_iter, a run gives up when this many iterations fail to halve its error.
_PATIENCE = 2000
# Annealing starts at this share of the cost's spread.
_FIRST_REG = 0.3


class Round(NamedTuple):
    """What one plain iteration makes of a vector of logarithms."""

    update: Array
    error: float
    masses: Array  # how much each entry matters
    found: Any  # whatever the caller wants of this point
    objective: float | None = None  # that the plain iteration never lowers
    x: Any = None  # the vector itself, which `iterate` fills in

    def is_no_worse_than(self, other: "Round") -> bool:
        if self.objective is None or other.objective is None:
            return self.error <= MAX_ERROR_GROWTH * other.error
        return has_not_fallen(other.objective, self.objective)


def has_not_fallen(before: Any, after: Any) -> Any:
    """Compare objectives of about unit size, allowing for rounding."""
    return after >= before - _ROUNDING * (1 + abs(before))


def converge(points: Iterator[AnyPoint], tol: float, budget: Budget) -> AnyPoint:
    """Take points, which count as an iteration each, until one is within `tol`. Return the best."""
    best = next(points)
    patience = Patience(best.error, _PATIENCE if budget.limit == math.inf else math.inf)
    for point in chain([best], points):
        budget.used += 1
        tick(point.error)
        best = point if point.error < best.error else best
        patience.record(best.error)
        if not best.error > tol or budget.is_spent or patience.has_run_out:
            break
    return best


def iterate(step: Callable[[Array], Round], x: Array, tol: float, budget: Budget) -> Round:
    """Seek a fixed point from x by Anderson's method, and return the round with the least error."""

    def visit(x: Array) -> Round:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return step(x)._replace(x=x)

    def rounds(current: Round) -> Iterator[Round]:
        yield current
        while True:
            for latest in islice(anderson(visit, current, np.sqrt(current.masses)), RESTART):
                if not np.isfinite(latest.update).all():
                    return
                yield latest
            current = latest

    return converge(rounds(visit(x)), tol, budget)


def iterate_annealed(
    step: Callable[[float, Array], Round],
    size: int,
    spread: float,
    epsilon: float,
    tol: float,
    budget: Budget,
) -> Round:
    """Likewise from 0, at falling epsilons. `step` takes epsilon, and a potential over epsilon."""

    def solve_stage(stage: float, x: Array, share: Budget) -> tuple[Array, float]:
        reached = iterate(partial(step, stage), x, STAGE_TOL, share)
        return reached.update, reached.error

    potential = anneal(solve_stage, np.zeros(size), falling_epsilons(_FIRST_REG * spread, epsilon), budget)
    return iterate(partial(step, epsilon), potential / epsilon, tol, budget)
