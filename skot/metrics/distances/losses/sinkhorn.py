"""The Sinkhorn divergence as a loss. By the envelope theorem its slopes are the plans and the potentials."""

import math
from typing import Any

import numpy as np

from skot._arrays import namespace
from skot._memory import working_memory
from skot._typing import Array
from skot.backends.compiled.intrinsics import over
from skot.backends.compiled.jit import vectorised
from skot.backends.threads import row_slices
from skot.geometry import stacks
from skot.geometry.reg_unit import USUAL_RATIO
from skot.measures.pairs import Pairs, load_pair
from skot.metrics.distances.losses.batch import Batch, Evaluation, Wanted
from skot.metrics.distances.losses.engine import Loss, evaluation_of, unless_cancelled
from skot.metrics.distances.losses.general import divergence
from skot.metrics.distances.losses.loops import (
    Slopes,
    add_point_slopes,
    add_weight_slopes,
    inner,
    run_loop,
    to_itself,
)
from skot.numerics.stopping import Budget
from skot.solvers.linear.entropic.small import (
    COLD,
    dual_value,
    find_plan,
    find_plan_to_itself,
    value_to_itself,
)
from skot.solvers.linear.entropic.stacked import STACK_COPIES, Plans, solve_stack, solve_to_themselves

_NOISE = 1e-13  # a spread below this share of the costs is rounding


def _settings(distance: Any) -> tuple[float, float]:
    """Return `reg` and `epsilon`, of which at most one is not 0."""
    return (float(distance.reg), 0.0) if distance.epsilon is None else (0.0, float(distance.epsilon))


def _compiled(distance: Any, batch: Batch, wanted: Wanted) -> Evaluation:
    return run_loop(_loop, distance.formula, batch, wanted, *_settings(distance), float(distance.tol))


@vectorised
def _loop(
    pairs: Pairs,
    run: Array,
    reg: float,
    fixed: float,
    tol: float,
    values: Array,
    x_out: Slopes,
    y_out: Slopes,
) -> None:
    for k in run:
        costs, a, b = load_pair(pairs, k)
        n, m = costs.shape
        residuals = np.empty((n if reg else 0, m))
        spread = _centre(costs, a, b, residuals) if reg else 0.0
        epsilon = fixed + reg * spread
        f, g, plan = np.empty(n), np.empty(m), np.empty((n, m))
        if not epsilon > 0 or find_plan(costs, a, b, epsilon, tol, COLD, f, g, plan) < 0:
            continue
        across = value = dual_value(a, f, b, g)
        epsilon_slope = value - inner(plan, costs)  # in its logarithm
        for side in range(2):
            alone, own_slope = _subtract_own(
                to_itself(pairs, side == 1), k, epsilon, tol, y_out if side else x_out
            )
            value -= alone / 2
            epsilon_slope -= own_slope / 2
        inverse = over(1.0, spread)
        for i in range(len(residuals)):
            for j in range(m):
                share = residuals[i, j] * inverse
                plan[i, j] += epsilon_slope * inverse * a[i] * b[j] * share
                f[i] += epsilon_slope / 2 * b[j] * share * share
                g[j] += epsilon_slope / 2 * a[i] * share * share
        add_weight_slopes(pairs, k, False, 1.0, f, x_out.weights)
        add_weight_slopes(pairs, k, True, 1.0, g, y_out.weights)
        add_point_slopes(pairs, k, costs, 1.0, plan, x_out.points, y_out.points)
        values[k] = 0.0 if -tol * (abs(across) + epsilon) < value < 0 else value


@vectorised
def _subtract_own(pairs: Pairs, k: int, epsilon: float, tol: float, out: Slopes) -> tuple[float, float]:
    """Subtract half the slopes of a sample's value to itself. Return it, and its slope in log epsilon."""
    costs, a, _ = load_pair(pairs, k)
    f, plan = np.empty(len(a)), np.empty(costs.shape)
    if find_plan_to_itself(costs, a, epsilon, tol, f, plan) < 0:
        return np.nan, np.nan
    value = value_to_itself(a, f, plan, epsilon)
    epsilon_slope = value - inner(plan, costs)
    add_weight_slopes(pairs, k, False, -1.0, f, out.weights)
    add_point_slopes(pairs, k, costs, -0.5, plan, out.points, out.points)
    return value, epsilon_slope


@vectorised
def _centre(costs: Array, a: Array, b: Array, residuals: Array) -> float:
    """Write the costs less their row and column means. Return the spread, or NaN for `reg_unit` to find."""
    n, m = costs.shape
    means = np.zeros(m)
    size = deviation = variance = 0.0
    for i in range(n):
        for j in range(m):
            means[j] += a[i] * costs[i, j]
    for j in range(m):
        size += b[j] * means[j]
    inverse = over(1.0, size)
    for i in range(n):
        mean = 0.0
        for j in range(m):
            mean += b[j] * (costs[i, j] - means[j])
        for j in range(m):
            residuals[i, j] = costs[i, j] - means[j] - mean
            share = residuals[i, j] * inverse
            deviation += a[i] * b[j] * abs(share)
            variance += a[i] * b[j] * share * share
    return size * math.sqrt(variance) if _NOISE < math.sqrt(variance) <= USUAL_RATIO * deviation else np.nan


def _on_device(distance: Any, batch: Batch, wanted: Wanted) -> Evaluation:
    xp = namespace(batch.X)
    pair_bytes = (
        STACK_COPIES * max(batch.X.shape[1], batch.Y.shape[1]) ** 2 * xp.finfo(batch.X.dtype).bits / 8
    )
    longest = int(working_memory() // pair_bytes)
    if distance.formula is None or not longest or not any(_settings(distance)):
        return batch.blank(wanted)
    parts = [
        _on_stack(distance, batch.take(run), wanted)
        for run in row_slices(len(batch), -(-len(batch) // longest))
    ]
    slopes = [xp.concat([part.slopes[k] for part in parts]) if wanted[k] else None for k in range(4)]
    return Evaluation(xp.concat([part.values for part in parts]), slopes)


def _on_stack(distance: Any, batch: Batch, wanted: Wanted) -> Evaluation:
    xp = namespace(batch.X)
    formula, tol = distance.formula, distance.tol
    weights = batch.a, batch.b
    points = stacks.centred(formula, batch.X, batch.Y, batch.b)
    costs = stacks.cost_matrices(formula, *points)
    reg, fixed = _settings(distance)
    spreads = stacks.spreads(costs, *weights) if reg else None
    epsilon = reg * spreads.values if spreads else xp.full_like(batch.a[:, 0], fixed)
    is_left = xp.isnan(epsilon)
    epsilon = xp.where(is_left, 1.0, epsilon)
    cross = solve_stack(xp.where(is_left[:, None, None], 0.0, costs), *weights, epsilon, tol, Budget())
    across, epsilon_slope = _value_and_slope(cross, costs, *weights, epsilon)
    values = xp.where(is_left | ~(cross.errors <= tol), xp.nan, across)
    slopes = [None, None, cross.f, cross.g]
    for side, (x, a) in enumerate(zip(points, weights, strict=True)):
        own_costs = stacks.cost_matrices(formula, x, x)
        own = solve_to_themselves(own_costs, a, epsilon, tol)
        alone, own_slope = _value_and_slope(own, own_costs, a, a, epsilon)
        values = xp.where(own.errors <= tol, values - alone / 2, xp.nan)
        epsilon_slope = epsilon_slope - own_slope / 2
        slopes[2 + side] = slopes[2 + side] - own.f
        slopes[side] = -stacks.point_slopes(formula, x, x, own_costs, own.plans) if wanted[side] else None
    in_costs = cross.plans
    if spreads:
        in_costs = in_costs + epsilon_slope[:, None, None] * spreads.in_costs
        slopes[2] = slopes[2] + epsilon_slope[:, None] * spreads.in_a
        slopes[3] = slopes[3] + epsilon_slope[:, None] * spreads.in_b
    if wanted[0]:
        slopes[0] = slopes[0] + stacks.point_slopes(formula, *points, costs, in_costs)
    if wanted[1]:
        slopes[1] = slopes[1] + stacks.point_slopes(formula, *points[::-1], costs.mT, in_costs.mT)
    values = unless_cancelled(values, xp.abs(across) + epsilon)
    is_rounding = (values < 0) & (values > -tol * (xp.abs(across) + epsilon))
    return Evaluation(xp.where(is_rounding, 0.0, values), slopes)


def _value_and_slope(found: Plans, costs: Any, a: Any, b: Any, epsilon: Any) -> tuple[Any, Any]:
    xp = namespace(costs)
    value = xp.vecdot(a, found.f) + xp.vecdot(b, found.g) + epsilon * (1 - xp.sum(found.plans, axis=(1, 2)))
    return value, value - xp.sum(found.plans * costs, axis=(1, 2))


def _general(distance: Any, pair: Batch, wanted: Wanted) -> Evaluation:
    return evaluation_of(*divergence(distance, *(one[0] for one in pair.arrays)), wanted)


LOSS = Loss(_compiled, _on_device, _general)
