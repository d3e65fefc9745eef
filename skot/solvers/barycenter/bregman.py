"""Entropic barycenters on fixed bins, by annealed Bregman projections (Peyré and Cuturi, 2019, §9.2)."""

import numpy as np

from skot._arrays import beside, full, namespace, to_host
from skot._progress import counting
from skot._typing import Array
from skot.backends.devices import current_device
from skot.backends.threads import serial_blas
from skot.measures.collection import Collection
from skot.numerics.annealing import STAGE_TOL, anneal, falling_epsilons
from skot.numerics.fixed_point import converge
from skot.numerics.stopping import Budget, budget_of
from skot.solvers.barycenter.acceleration import anderson_states, lbfgs_states
from skot.solvers.barycenter.kernel import BinCosts
from skot.solvers.barycenter.projections import Projections
from skot.solvers.barycenter.result import Barycenter
from skot.solvers.linear.problem import BALANCED

# Annealing starts at this share of the cost's spread.
_FIRST_REG = 0.1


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
    pooled = shares @ X.matrix()
    log_b = beside(np.log(X.weights), current_device())
    stages = falling_epsilons(_FIRST_REG * costs.geometry.spread(pooled, pooled), epsilon)
    budget = budget_of(max_iter)

    def solve_stage(stage: float, scaled: Array, share: Budget) -> tuple[Array, float]:
        states = lbfgs_states(Projections(costs, X, shares, stage, tau, False), log_b + scaled)
        reached = converge(states, STAGE_TOL, share)
        return reached.x - log_b, reached.error

    with serial_blas(), counting("iterations", max_iter):
        potential = anneal(solve_stage, full(log_b, 0), [*stages, epsilon] if debias else stages, budget)
        x = namespace(log_b).concat([log_b + potential / epsilon, full(log_b, 0, (len(X.points) * debias,))])
        accelerated = anderson_states if debias else lbfgs_states
        best = converge(accelerated(Projections(costs, X, shares, epsilon, tau, debias), x), tol, budget)
    weights = np.exp(to_host(best.log_weights))[costs.positions]
    weights = weights / weights.sum() if tau == BALANCED else weights
    return Barycenter(X.points, weights, budget.used, best.error)
