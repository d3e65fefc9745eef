"""Damped Newton on the semi-dual (Peyré and Cuturi, 2019, Remark 5.1), for where Sinkhorn crawls.

With row masses r and column sums c, the Hessian is -1/epsilon times

    diag(c) - Qᵀ diag(r) Q

for hard marginals. A row's softness moves its share of r out of the second term, into a rank-one term.

Unlike `numerics.newton`, this never forms the Hessian, and needs a trust radius against exponential growth.
"""

import numpy as np

from skot._arrays import at_most, highest, namespace
from skot._typing import Array
from skot.numerics.line_search import backtrack
from skot.numerics.stopping import Patience
from skot.solvers.linear.entropic.hessian import Hessian
from skot.solvers.linear.entropic.marginals import Capped, Soft
from skot.solvers.linear.entropic.semidual import Iterate, SemiDual

_MIN_DAMPING, _MAX_DAMPING = 1e-13, 1e3
# The longest first step, in units of epsilon.
_FIRST_RADIUS = 15.0
_BACKTRACKS = 4
# Steps allowed for halving the error; those that raise the objective count a quarter.
_PATIENCE = 15


def damped_newton(dual: SemiDual, current: Iterate) -> Iterate:
    """Take Levenberg-Marquardt steps, each followed by a Sinkhorn step, until done or stalled."""
    damping_per_error = 0.1
    trust_radius = _FIRST_RADIUS
    patience = Patience(current.error, _PATIENCE)
    while not (dual.is_finished(current) or patience.has_run_out):
        damping = min(max(damping_per_error * current.error, _MIN_DAMPING), _MAX_DAMPING)
        direction = _direction(dual, current, damping)
        longest = highest(abs(direction))
        step = direction * (trust_radius / max(trust_radius, longest))
        trial, length = _search(dual, current, dual.epsilon * step)
        # Clusters whose masses differ a little must drift many epsilons apart, so success widens the steps.
        if length == 1:
            damping_per_error /= 4
            trust_radius *= 3 if longest > trust_radius else 1
        else:
            damping_per_error = min(4 * damping / current.error, 1e6)
            trust_radius = max(min(trust_radius, longest) / 3, _FIRST_RADIUS)
        previous = current
        current = trial if dual.is_finished(trial) else dual.evaluate(trial.update)
        has_risen = current.objective > previous.objective + 100 * current.noise
        patience.record(current.error, 0.25 if has_risen else 1)
    return current


def _direction(dual: SemiDual, at: Iterate, damping: float) -> Array:
    """Return the Newton step, in units of epsilon."""
    target, epsilon = dual.target, dual.epsilon
    free = target.weights > 0
    wanted = at.columns.mass
    penalty_curvature = 0.0
    if isinstance(target, Soft):
        wanted = target.wanted(at.g)
        penalty_curvature = epsilon / target.tau
    elif isinstance(target, Capped):
        free &= at.columns.softness == 0
    diagonal = at.sums + penalty_curvature * wanted + damping * namespace(wanted).maximum(at.sums, wanted)
    free &= diagonal > 1e-150
    accuracy = max(min(0.1, at.error**0.5), 0.3 * dual.tol / at.error)
    return Hessian(dual, at, diagonal, free).solve(wanted - at.sums, accuracy)


def _search(dual: SemiDual, start: Iterate, direction: Array) -> tuple[Iterate, float]:
    """Return the first point along the direction that improves on the start, and its step length."""
    ceiling = np.inf
    if isinstance(dual.target, Capped):
        ceiling = highest(start.g, dual.target.weights > 0)
    trial, length = backtrack(
        lambda length: dual.evaluate(at_most(start.g + length * direction, ceiling)),
        lambda trial, _: trial.is_no_worse_than(start),
        n_trials=int(min(_BACKTRACKS, dual.budget.limit - dual.budget.used)),
        ratio=3,
    )
    return trial or start, length
