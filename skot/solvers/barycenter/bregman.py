"""Entropic barycenters on fixed bins: accelerated Bregman projections at a falling epsilon (book, 9.2)."""

import itertools
import math
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from skot._arrays import beside, full, namespace, to_host
from skot._progress import steps, tick
from skot._typing import Array
from skot.backends.devices import current_device
from skot.backends.threads import serial_blas
from skot.measures.collection import Collection
from skot.solvers.barycenter.acceleration import ascend, extrapolate
from skot.solvers.barycenter.kernel import BinCosts
from skot.solvers.barycenter.projections import Projections, State
from skot.solvers.barycenter.result import Barycenter
from skot.solvers.linear.entropic.sinkhorn import falling_epsilons
from skot.solvers.linear.problem import BALANCED

_FIRST_REG, _STAGE_TOL = 0.1, 1e-2
# Without max_iter, a stage gives up when this many iterations fail to halve its error.
_PATIENCE = 2000


def bregman_barycenter(
    costs: BinCosts,
    X: Collection,
    shares: Array,
    epsilon: float,
    tau: tuple[float, float],
    debias: bool,
    tol: float,
    max_iter: int | None,
) -> Barycenter:
    """Debiasing comes last: at a larger epsilon it would empty bins that are needed."""
    pooled, log_b = shares @ X.matrix(), beside(np.log(X.weights), current_device())
    larger = falling_epsilons(_FIRST_REG * costs.geometry.spread(pooled, pooled), epsilon)
    potential, n_iter, limit = full(log_b, 0), 0, max_iter or math.inf
    with serial_blas(), closing(steps(itertools.count(1), "iterations", max_iter)) as clock:
        for stage in [*larger, epsilon] if debias else larger:
            if n_iter < limit - 1:
                states = ascend(Projections(costs, X, shares, stage, tau, False), log_b + potential / stage)
                best, n_iter = _run(states, clock, _STAGE_TOL, limit - 1)
                potential = stage * (best.x - log_b)
        x = namespace(log_b).concat([log_b + potential / epsilon, full(log_b, 0, (len(X.points) * debias,))])
        states = (extrapolate if debias else ascend)(Projections(costs, X, shares, epsilon, tau, debias), x)
        best, n_iter = _run(states, clock, tol, limit)
    weights = np.exp(to_host(best.log_weights))[costs.positions]
    return Barycenter(X.points, weights / weights.sum() if tau == BALANCED else weights, n_iter, best.error)


def _run(states: Iterator[State], clock: Iterator[int], goal: float, limit: float) -> tuple[State, int]:
    """Return the best state, and the count of iterations so far."""
    n_iter, best = next(clock), next(states)
    milestone, deadline = best.error / 2, n_iter + _PATIENCE
    while best.error > goal and n_iter < (limit if limit < math.inf else deadline):
        n_iter, state = next(clock), next(states)
        tick(state.error)
        best = state if state.error < best.error else best
        if best.error < milestone:
            milestone, deadline = best.error / 2, n_iter + _PATIENCE
    return best, n_iter
