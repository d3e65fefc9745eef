"""W_p for any p: exact transport under a power of the ground cost, and its limit, the bottleneck."""

import math
from collections.abc import Callable

import numpy as np

from skot._scaling import NEGLIGIBLE, NEGLIGIBLE_FLOW, safe_unit
from skot._typing import Array
from skot.geometry.base import Geometry
from skot.geometry.transformed import Transformed
from skot.solvers.linear.solve import solve

# Up to this p, the powers of any sensible distances stay within float64.
MAX_PLAIN_POWER = 6
_PROHIBITIVE = 1e30  # caps the powers of moves far beyond the bottleneck


def power_mean_cost(ground: Geometry, a: Array, b: Array, p: float) -> float:
    """Return the p-th root of the least `<C**p, P>`, for weights that sum to 1."""
    ground = ground.for_many_passes()
    if p == 1:
        flows, costs = _moves(ground, a, b, None, NEGLIGIBLE)
        return float(flows @ costs)
    if p <= MAX_PLAIN_POWER:
        unit = safe_unit(ground.largest_cost())
        # Below this, the powers that decide the plan may have underflowed.
        if (found := _in_units(ground, a, b, p, unit, np.inf)) == 0 or (found / unit) ** p > 1e-250:
            return found
    unit = _bottleneck(ground, a, b)
    return unit if p == math.inf or unit == 0 else _in_units(ground, a, b, p, unit, _PROHIBITIVE)


def _in_units(ground: Geometry, a: Array, b: Array, p: float, unit: float, cap: float) -> float:
    def power(costs: Array) -> Array:
        if costs.min(initial=0) < -1e-12 * unit:
            raise ValueError(f"metric gives a negative distance ({costs.min():g}), which has no power p.")
        with np.errstate(over="ignore"):
            powers = (np.maximum(costs, 0) / unit) ** p
        return np.minimum(powers, cap, where=costs < np.inf, out=powers)

    flows, costs = _moves(ground, a, b, power, NEGLIGIBLE)
    if (longest := float(costs.max())) <= 0:
        return 0.0
    return longest * float(flows @ (np.maximum(costs, 0) / longest) ** p) ** (1 / p)


def _moves(
    ground: Geometry, a: Array, b: Array, function: Callable[[Array], Array] | None, negligible: float
) -> tuple[Array, Array]:
    """Return the flows and ground costs of a plan that is optimal under a function of those costs."""
    plan = solve(ground if function is None else Transformed(ground, function), a, b).plan().tocoo()
    real = plan.data > negligible
    return plan.data[real], ground.pair_costs(plan.row[real], plan.col[real])


def _bottleneck(ground: Geometry, a: Array, b: Array) -> float:
    """Return the least limit under which a plan exists, by bisection over the limits that plans attain."""

    def longest_move(limit: float) -> float:
        def excess(costs: Array) -> Array:
            return np.where(costs > limit, costs / high + 1, 0.0)

        return float(_moves(ground, a, b, excess, NEGLIGIBLE_FLOW)[1].max())

    high = float(_moves(ground, a, b, None, NEGLIGIBLE_FLOW)[1].max())
    low = float(max(ground.c_transform(np.zeros(len(b))).max(), ground.T.c_transform(np.zeros(len(a))).max()))
    has_failed = False
    while low < high:
        # After a failure, ask whether the best plan so far can be beaten at all.
        just_below = high * (1 - 1e-12)
        limit = just_below if has_failed else min((low + high) / 2, just_below)
        reached = longest_move(limit)
        has_failed = reached > limit * (1 + 1e-13)
        if has_failed and limit == just_below:
            break
        low, high = limit if has_failed else low, min(high, reached)
    return high
