"""Entropic barycenters on fixed bins, by annealed Bregman projections (Peyré and Cuturi, 2019, §9.2).

Either acceleration yields a state for every projection, without end.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from skot._arrays import beside, full, highest, namespace, to_host, total
from skot._memory import working_memory
from skot._progress import counting
from skot._typing import Array
from skot.backends.devices import current_device
from skot.backends.threads import serial_blas
from skot.measures.collection import Collection
from skot.numerics.anderson import MAX_EXTRAPOLATION, MEMORY, anderson, clipped
from skot.numerics.annealing import STAGE_TOL, anneal, falling_epsilons
from skot.numerics.fixed_point import RESTART, converge, has_not_fallen
from skot.numerics.lbfgs import InverseHessian
from skot.numerics.stopping import Budget, budget_of
from skot.solvers.barycenter.kernel import BinCosts
from skot.solvers.barycenter.projections import Projections, State
from skot.solvers.barycenter.result import Barycenter
from skot.solvers.linear.problem import BALANCED

# Annealing starts at this share of the cost's spread.
_FIRST_REG = 0.1
_LBFGS_MEMORY = 10
_BACKTRACKS = 4
# Bins with less than this share of the largest curvature have no say in the length of a step.
_LIGHT = 1e-3
_TINY = 1e-200
# Anderson's method hands over to L-BFGS if the samples' plans keep this share of the error.
_STALL = 0.4
_MAX_LBFGS_STEPS = 500


def bregman_barycenter(
    costs: BinCosts,
    X: Collection,
    shares: Array,
    totals: Array | None,
    epsilon: float,
    tau: tuple[float, float],
    debias: bool,
    tol: float,
    max_iter: int | None,
) -> Barycenter:
    """Debiasing comes last: at a larger epsilon it would empty bins that are needed.

    Samples with `totals` are solved in units of their mean total, so that the answer scales with them.
    """
    pooled = shares @ X.matrix()
    unit = 1.0
    if totals is not None:
        unit = float(shares @ totals)
        X = replace(X, weights=X.weights * np.repeat(totals / unit, X.sizes))
    log_b = beside(np.log(X.weights), current_device())
    stages = falling_epsilons(_FIRST_REG * costs.geometry.spread(pooled, pooled), epsilon)
    budget = budget_of(max_iter)

    def solve_stage(stage: float, scaled: Array, share: Budget) -> tuple[Array, float]:
        states = _lbfgs_states(Projections(costs, X, shares, stage, tau, False), log_b + scaled)
        reached = converge(states, STAGE_TOL, share)
        return reached.x - log_b, reached.error

    with serial_blas(), counting("iterations", max_iter):
        potential = anneal(solve_stage, full(log_b, 0), [*stages, epsilon] if debias else stages, budget)
        x = namespace(log_b).concat([log_b + potential / epsilon, full(log_b, 0, (len(X.points) * debias,))])
        accelerated = _anderson_states if debias else _lbfgs_states
        best = converge(accelerated(Projections(costs, X, shares, epsilon, tau, debias), x), tol, budget)
    weights = np.exp(to_host(best.log_weights))[costs.positions]
    weights = weights / weights.sum() if tau == BALANCED else unit * weights
    return Barycenter(X.points, weights, budget.used, best.error)


def _lbfgs_states(project: Projections, x: Array) -> Iterator[State]:
    """Run L-BFGS on the dual, scaled so that its first step is the plain one. `d` is held."""
    yield (current := project(x))
    n = project.n_atoms
    inverse_hessian = InverseHessian(_memory(_LBFGS_MEMORY, x))

    def with_d(log_v: Array) -> Array:
        return project.xp.concat([log_v, x[n:]]) if project.debias else log_v

    while True:
        step = _quasi_newton_step(current, inverse_hessian)
        for k in range(_BACKTRACKS if inverse_hessian.pairs else 0):
            yield (trial := project(with_d(current.x[:n] + step / 3**k)))
            if has_not_fallen(current.objective, trial.objective):
                break
        else:
            inverse_hessian.pairs.clear()
            yield (trial := project(with_d(current.update[:n])))
        with np.errstate(invalid="ignore", over="ignore"):
            inverse_hessian.record((trial.x - current.x)[:n], current.gradient - trial.gradient)
        current = trial


def _quasi_newton_step(current: State, inverse_hessian: InverseHessian) -> Array:
    plain = (current.update - current.x)[: current.gradient.shape[0]]
    if not inverse_hessian.pairs:
        return plain
    with np.errstate(all="ignore"):
        extrapolation = inverse_hessian.times(current.gradient, 1 / (current.curvature + _TINY)) - plain
        # Keep the direction where the mass is. Nothing holds back the rest, so it is cut off instead.
        is_heavy = current.curvature > _LIGHT * highest(current.curvature)
        extrapolation *= MAX_EXTRAPOLATION / highest(abs(extrapolation), is_heavy, MAX_EXTRAPOLATION)
    return plain + clipped(extrapolation) if np.isfinite(total(extrapolation)) else plain


def _anderson_states(project: Projections, x: Array) -> Iterator[State]:
    """Run Anderson's method, for the debiased problem, which is a saddle and so has no objective."""
    yield (current := project(x))
    while True:
        before = current.error
        scale = project.xp.concat([project.masses, project.xp.exp(current.log_weights)]) ** 0.5
        for state in islice(anderson(project, current, scale, memory=_memory(MEMORY, x)), RESTART):
            yield state
            if state is current:  # A step was rejected, so the weights are out of date too.
                yield (current := project(current.update))
                break
            current = state
        # At small epsilon it is the samples' plans that stall, and there the dual shows the way.
        if (gap := total(abs(current.gradient))) > max(before, current.error) * _STALL:
            for current in islice(_lbfgs_states(project, current.x), _MAX_LBFGS_STEPS):  # noqa: B020
                yield current
                if total(abs(current.gradient)) < gap / 10:
                    break


def _memory(wanted: int, x: Array) -> int:
    return int(np.clip(working_memory() / (64 * x.shape[0]), 2, wanted))
