"""Multimarginal transport on a stored cost tensor (Peyré and Cuturi, 2019, §10.1)."""

from functools import partial, reduce

import numpy as np

from skot._memory import require_room
from skot._scaling import root_mean_square
from skot._typing import Array
from skot.geometry import CostMatrix
from skot.geometry.base import fold_weights
from skot.geometry.reg_unit import INFLATION, find_bulk
from skot.numerics.fixed_point import Round, iterate_annealed
from skot.numerics.programs import VARIABLE_BYTES, Program, marginal_constraints, solve_linear
from skot.numerics.stopping import Budget
from skot.solvers.multimarginal.result import MultiTransport

_TINY = 1e-200


def along(values: Array, axes: tuple[int, ...], ndim: int) -> Array:
    """Lay an array along some ascending axes of a tensor."""
    return np.expand_dims(values, [axis for axis in range(ndim) if axis not in axes])


def _marginal(plan: Array, axis: int) -> Array:
    return np.einsum(plan, range(plan.ndim), [axis])


def tensor_reg_unit(costs: Array, masses: list[Array]) -> float:
    """Return what `reg_unit` does for a matrix."""
    shares = [side / side.sum() for side in masses]
    spread, size = _spread_and_size(costs, shares)
    for axis, side in enumerate(shares):
        others = reduce(np.multiply.outer, shares[:axis] + shares[axis + 1 :]).ravel()
        unfolded = CostMatrix(np.moveaxis(costs, axis, 0).reshape(len(side), -1))
        shares[axis] = find_bulk(unfolded, side, others).a
    bulk = _spread_and_size(costs, shares)[0]
    return bulk if 0 < INFLATION * bulk < spread else spread or size or 1.0


def _spread_and_size(costs: Array, shares: list[Array]) -> tuple[float, float]:
    """Return the allowed costs' deviation, without each marginal's own means, and their mean size."""
    weights = 1.0 * (costs < np.inf)
    for axis, side in enumerate(shares):
        weights *= along(side, (axis,), costs.ndim)
    weights /= weights.sum() or 1
    rest = np.where(weights > 0, costs, 0)
    size = float(np.vdot(weights, np.abs(rest)))
    for axis in range(costs.ndim):
        means = _marginal(weights * rest, axis) / (_marginal(weights, axis) + _TINY)
        rest -= along(means, (axis,), costs.ndim)
    deviation = float(root_mean_square(rest.ravel(), weights.ravel()))
    return deviation if deviation > 1e-14 * size else 0.0, size


def solve_tensor(
    costs: Array, masses: list[Array], fixed: list[int], epsilon: float, tol: float, budget: Budget
) -> MultiTransport:
    if epsilon:
        size = sum(costs.shape)
        spread = _spread_and_size(costs, [side / side.sum() for side in masses])[0]
        step = partial(_iteration, costs, masses, fixed)
        plan, potentials = iterate_annealed(step, size, spread, epsilon, tol, budget).found
    else:
        plan, potentials = _exact(costs, masses, fixed, tol, budget)
    marginals = [_marginal(plan, axis) for axis in range(plan.ndim)]
    return MultiTransport(plan, potentials, marginals, plan[plan > 0] @ costs[plan > 0], epsilon, budget.used)


def _exact(
    costs: Array, masses: list[Array], fixed: list[int], tol: float, budget: Budget
) -> tuple[Array, list[Array]]:
    require_room("A linear program", costs.shape, VARIABLE_BYTES, "Set reg above 0.")
    allowed = np.nonzero(costs < np.inf)
    sizes = tuple(costs.shape[axis] for axis in fixed)
    constraints = marginal_constraints(tuple(allowed[axis] for axis in fixed), sizes)
    totals = np.concatenate([masses[k] for k in fixed])
    found = solve_linear(Program(costs[allowed], constraints, totals), budget, tol)
    if found is None:
        raise ValueError("No feasible plan: cost forbids too many tuples to meet the masses.")
    plan = np.zeros(costs.shape)
    duals = dict(zip(fixed, np.split(found.multipliers, np.cumsum(sizes)), strict=False))
    plan[allowed] = found.x
    for axis in fixed:  # HiGHS's tolerance lets a sliver reach a point without mass.
        plan *= along(masses[axis] > 0, (axis,), plan.ndim)
    return plan, [duals.get(axis, np.zeros(size)) for axis, size in enumerate(costs.shape)]


def _iteration(costs: Array, masses: list[Array], fixed: list[int], epsilon: float, x: Array) -> Round:
    """Build the plan at the right total, then rescale each fixed marginal in turn."""
    logs = np.split(x.copy(), np.cumsum(costs.shape)[:-1])
    total = masses[fixed[0]].sum()
    plan = costs / -epsilon
    for axis, side in enumerate(masses):
        plan += along(fold_weights(logs[axis], side, 1.0), (axis,), plan.ndim)
    if (top := plan.max()) == -np.inf:
        raise ValueError("No feasible plan: cost forbids every tuple that has mass.")
    np.exp(plan - top, out=plan)
    excess = plan.sum() / total
    plan /= excess
    logs[fixed[0]] -= top + np.log(excess)
    error = sum(np.abs(_marginal(plan, axis) - masses[axis]).sum() for axis in fixed) / total
    objective = sum(logs[axis] @ masses[axis] for axis in fixed) / total
    found = plan, [epsilon * one for one in logs]
    scaled = plan.copy()
    for axis in fixed:
        ratios = np.where(masses[axis] > 0, masses[axis] / (_marginal(scaled, axis) + _TINY * total), 1)
        scaled *= along(ratios, (axis,), plan.ndim)
        logs[axis] += np.log(ratios)
    return Round(np.concatenate(logs), error, np.concatenate(masses), found, objective)
