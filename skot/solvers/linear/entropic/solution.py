"""From a problem to its unit-mass form, and from the potential that solves that form back to a solution."""

import math
from dataclasses import replace

from skot._arrays import anywhere, at_least, highest, namespace, total
from skot._typing import Array
from skot.geometry.base import finite, fold_weights
from skot.solvers.linear.entropic.marginals import Capped, Hard, Marginal, Soft, folded
from skot.solvers.linear.entropic.semidual import SemiDual
from skot.solvers.linear.problem import Problem, Solution

# Lighter points cannot affect a constrained marginal, but would underflow in a float32 kernel.
_NEGLIGIBLE = 1e-18
# Weightless rows count so much, lest exp((f + g - C) / epsilon) overflow between two such points.
TRACE = 1e-200
_LARGEST_EXPONENT = 700  # whose exponential fits float64
_ROUNDING = 1e-16
# Potentials this many times the cost have run away.
_RUNAWAY = 100
_KERNEL_SHARE = 0.005  # of the tolerance, by which the kernel that measures a plan may err


def unit_marginals(problem: Problem) -> tuple[Marginal, Marginal]:
    """Return what the normalised plan must meet. Points with no allowed partner get no weight."""
    served = problem.without_isolated_points()
    source = _marginal(served.a, served.tau[0], served.moved)
    target = _marginal(served.b, served.tau[1], served.moved)
    put = problem.geometry.put
    return replace(source, weights=put(source.weights)), replace(target, weights=put(target.weights))


def _marginal(masses: Array, tau: float, moved: float | None) -> Marginal:
    weights = masses / masses.sum()
    if tau < math.inf:
        return Soft(weights, tau)
    weights[weights < _NEGLIGIBLE] = 0
    if moved is not None and masses.sum() > moved * (1 + 1e-12):
        return Capped(weights, float(masses.sum() / moved))
    return Hard(weights)


def solution_at(problem: Problem, dual: SemiDual, g: Array) -> Solution:
    """Measure the plan that g implies, afresh and in float64, and restore its mass."""
    geometry = dual.geometry.within(dual.tol * _KERNEL_SHARE)
    source, target = dual.source, dual.target
    epsilon = dual.epsilon
    if anywhere(target.weights == 0):
        g = _extend(dual, g)
    h = folded(target, g, epsilon)
    mass = source.weights
    if not isinstance(source, Hard):
        mass = source.half_step(finite(geometry.softmin(h, epsilon)), epsilon).mass
    softmins, sums, row_costs = geometry.sweep(h, epsilon, mass, with_cost=True)
    f = source.half_step(finite(softmins), epsilon).potential
    # Capped marginals hold the plan's mass at 1 only if epsilon can be resolved.
    error = target.error(g, sums, epsilon) + abs(total(mass) - 1)
    # Each entry of the plan, and each row's sum, may be off by the kernel's error.
    error += 4 * (geometry.kernel_error - dual.geometry.kernel_error)
    size, shift_f, shift_g, value = map(float, _restore_mass(problem, dual, source.dual(f), target.dual(g)))
    if geometry.forbids and isinstance(target, Hard):
        # Mass within tol that has no way to go drives its potential, and the dual value, without bound.
        gap = float((target.weights - sums) @ g)
        value -= size * gap * (abs(gap) > _RUNAWAY * error * (float(mass @ abs(row_costs)) + epsilon))
    f, g = f + shift_f, g + shift_g
    # Potentials that dwarf epsilon cannot pin the plan down, however well its sums came out here.
    error += _ROUNDING * float(mass @ abs(f) + sums @ abs(g)) / min(epsilon, *problem.tau)
    if _ROUNDING * max(highest(abs(f), mass > _NEGLIGIBLE), highest(abs(g), sums > _NEGLIGIBLE)) > epsilon:
        error = max(error, 1.0)  # The error is exponential from here on, so no weight is too light.
    error += _ROUNDING * (abs(shift_f) / problem.tau[0] + abs(shift_g) / problem.tau[1])
    cost = size * float(mass @ row_costs)
    return Solution(f, g, (size * mass, size * sums), cost, value, error, dual.budget.used)


def _extend(dual: SemiDual, g: Array) -> Array:
    """Give weightless columns the potential they would have with a little weight."""
    source, target, epsilon = dual.source, dual.target, dual.epsilon
    f = source.half_step(
        finite(dual.geometry.softmin(folded(target, g, epsilon), epsilon)), epsilon
    ).potential
    h = fold_weights(f, at_least(source.weights, TRACE), epsilon)
    extended = target.half_step(finite(dual.geometry.T.softmin(h, epsilon)), epsilon).potential
    return namespace(g).where(target.weights > 0, g, extended)


def _restore_mass(problem: Problem, dual: SemiDual, dual_f: float, dual_g: float) -> tuple[float, ...]:
    """Return the best total mass for the plan, the shifts of f and g that give it, and the value."""
    epsilon, (tau_a, tau_b) = dual.epsilon, problem.tau
    # Points with no partner were left out of the unit weights, but still count in the penalties.
    a, b = float(problem.a.sum()), float(problem.b.sum())
    log_a = math.log(total(problem.geometry.put(problem.a), dual.source.weights > 0))
    log_b = math.log(total(problem.geometry.put(problem.b), dual.target.weights > 0))
    divergences = [(epsilon, log_a + log_b, a * b), (tau_a, log_a, a), (tau_b, log_b, b)]
    divergences = [term for term in divergences if term[0] < math.inf]
    if problem.moved is not None:
        log_mass = math.log(problem.moved)
    elif math.inf in problem.tau:
        log_mass = log_a if tau_a == math.inf else log_b
    else:
        weighted_logs = sum(weight * log_total for weight, log_total, _ in divergences)
        log_mass = (weighted_logs - dual_f - dual_g) / (epsilon + tau_a + tau_b)
    if log_mass > _LARGEST_EXPONENT:
        raise problem.overflow()
    shift = epsilon * (log_mass - log_a - log_b)
    if tau_a < math.inf:
        shift_f = -dual_f - tau_a * (log_mass - log_a)
    elif tau_b < math.inf:
        shift_f = shift + dual_g + tau_b * (log_mass - log_b)
    else:
        shift_f = (shift + dual_g - dual_f) / 2
    # The two are equal, but tau / epsilon magnifies the first one's rounding, and its inverse the second's.
    shift_g = -dual_g - tau_b * (log_mass - log_b) if tau_b < epsilon else shift - shift_f
    mass = math.exp(log_mass)
    penalty = sum(
        weight * (mass * (log_mass - log_total) + (whole - mass)) for weight, log_total, whole in divergences
    )
    return mass, shift_f, shift_g, mass * (dual_f + dual_g) + penalty
