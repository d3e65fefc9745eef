"""Damped Newton on the semi-dual (book, Remark 5.1), for the small epsilons at which Sinkhorn crawls.

With row masses r and column sums c, the Hessian is -1/epsilon times

    diag(c) - Qᵀ diag(r) Q

for hard marginals. A row's softness moves its share of r out of the second term, into a rank-one term.
"""

import numpy as np

from skot._arrays import at_most, highest, namespace
from skot._typing import Array
from skot.solvers.linear.entropic.hessian import Hessian
from skot.solvers.linear.entropic.marginals import Capped, Soft
from skot.solvers.linear.entropic.semidual import Iterate, SemiDual

_MIN_DAMPING, _MAX_DAMPING = 1e-13, 1e3
# The longest first step, in units of epsilon.
_FIRST_RADIUS = 15.0
_BACKTRACKS = 4
# Steps allowed for halving the error; those that raise the objective count a quarter.
_PATIENCE = 15


def polish(dual: SemiDual, current: Iterate) -> Iterate:
    """Take Newton steps, each followed by a Sinkhorn step, until done or stalled."""
    caution, radius, idle, least_error = 0.1, _FIRST_RADIUS, 0.0, current.error
    while not dual.is_finished(current) and idle < _PATIENCE:
        damping = min(max(caution * current.error, _MIN_DAMPING), _MAX_DAMPING)
        direction = _direction(dual, current, damping)
        longest = highest(abs(direction))
        step = direction * (radius / max(radius, longest))
        trial, length = _search(dual, current, dual.epsilon * step)
        # Clusters whose masses differ a little must drift many epsilons apart, so success widens the steps.
        if length == 1:
            caution, radius = caution / 4, radius * (3 if longest > radius else 1)
        else:
            caution, radius = (
                min(4 * damping / current.error, 1e6),
                max(min(radius, longest) / 3, _FIRST_RADIUS),
            )
        previous, current = (
            current,
            trial if dual.is_finished(trial) else dual.evaluate(trial.columns.potential),
        )
        idle += 0.25 if current.objective > previous.objective + 100 * current.noise else 1
        if current.error < least_error / 2:
            idle, least_error = 0.0, current.error
    return current


def _direction(dual: SemiDual, at: Iterate, damping: float) -> Array:
    """Return the Newton step, in units of epsilon."""
    target, epsilon = dual.target, dual.epsilon
    free = target.weights > 0
    wanted, stiffness = at.columns.mass, 0.0
    if isinstance(target, Soft):
        wanted = target.wanted(at.g)
        stiffness = epsilon / target.tau
    elif isinstance(target, Capped):
        free &= at.columns.softness == 0
    diagonal = at.sums + stiffness * wanted + damping * namespace(wanted).maximum(at.sums, wanted)
    free &= diagonal > 1e-150
    accuracy = max(min(0.1, at.error**0.5), 0.3 * dual.tol / at.error)
    return Hessian(dual, at, diagonal, free).solve(wanted - at.sums, accuracy)


def _search(dual: SemiDual, start: Iterate, direction: Array) -> tuple[Iterate, float]:
    """Return the first point along the direction that improves on the start, and its step length."""
    ceiling = np.inf
    if isinstance(dual.target, Capped):
        ceiling = highest(start.g, dual.target.weights > 0)
    length = 1.0
    for _ in range(_BACKTRACKS):
        if dual.budget.is_spent:
            break
        trial = dual.evaluate(at_most(start.g + length * direction, ceiling))
        if trial.improves_on(start):
            return trial, length
        length /= 3
    return start, 0.0
