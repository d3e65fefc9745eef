"""Minimise `costs @ x` over `0 <= x <= caps` with `constraints @ x = totals`: linear programs, by HiGHS."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from skot._typing import Array
from skot.numerics.stopping import Budget

# What HiGHS or a Newton step holds for each variable.
VARIABLE_BYTES = 600
_MAX_RESCALINGS = 8
_WIDEST_RANGE = 1e6  # of the costs that HiGHS can tell apart
_GAP = 1e-7  # the duality gap that certifies a vertex, as a share of its cost
_NOISE = 1e-12  # in a variable, as a share of the mass


class Program(NamedTuple):
    costs: Array
    constraints: Any
    totals: Array
    caps: Any = np.inf

    def error(self, x: Array) -> float:
        return float(np.abs(self.constraints @ x - self.totals).sum() / x.sum()) if x.any() else np.inf


class Optimum(NamedTuple):
    x: Array
    multipliers: Array


def marginal_constraints(indices: tuple[Array, ...], sizes: tuple[int, ...]) -> Any:
    """Return the matrix that sums a plan's listed entries into each of its marginals in turn."""
    count = len(indices[0])
    places = np.stack(indices, axis=1) + np.cumsum([0, *sizes[:-1]])
    layout = np.ones(places.size), places.ravel(), len(sizes) * np.arange(count + 1)
    return sparse.csc_array(layout, shape=(sum(sizes), count))


def solve_linear(program: Program, budget: Budget, tol: float, method: str = "highs") -> Optimum | None:
    """Return None if no point meets the constraints within `tol`, which is far looser than HiGHS's own."""
    if not len(program.costs):
        return None
    found = _solve_feasible(program, budget, method)
    if found is not None or program.error(nearest := _least_violation(program, budget)) > tol:
        return found
    if found := _solve_feasible(program._replace(totals=program.constraints @ nearest), budget, method):
        return found
    raise ValueError("This problem is too near to infeasible for HiGHS. Set reg above 0.")


def _least_violation(program: Program, budget: Budget) -> Array:
    """Give each constraint a surplus and a shortfall, and minimise their sum."""
    n_constraints, n_variables = program.constraints.shape
    slack = sparse.eye_array(n_constraints)
    elastic = Program(
        np.repeat([0.0, 1.0], [n_variables, 2 * n_constraints]),
        sparse.hstack([program.constraints, slack, -slack], format="csc"),
        program.totals,
        np.append(np.broadcast_to(program.caps, n_variables), np.full(2 * n_constraints, np.inf)),
    )
    found = _run_highs(elastic, 1.0, "highs", budget)
    if found is None:  # This one is always feasible.
        raise ValueError("HiGHS could not solve this problem, for numerical reasons. Set reg above 0.")
    return found.x[:n_variables]


def _solve_feasible(program: Program, budget: Budget, method: str) -> Optimum | None:
    """Return None if HiGHS finds no feasible point.

    Its tolerances are absolute, so huge costs hide the others. Until the duals certify the answer, it is
    found again at the scale of the costs that it uses, with those far above them cut down.
    """
    costs = program.costs
    offsets, sizes = np.abs(costs - np.median(costs)), np.abs(costs)
    usual = np.median(offsets[offsets > 0]) if offsets.any() else sizes[0] or 1.0
    price = max(usual, -costs.min() / _WIDEST_RANGE)
    ceiling = np.median(costs) + _WIDEST_RANGE * price
    for _ in range(_MAX_RESCALINGS):
        found = _run_highs(program._replace(costs=np.minimum(costs, ceiling)), price, method, budget)
        if found is None or not sizes.any():
            return found
        used = max(found.x @ sizes / found.x.sum(), 100 * sizes[found.x > 0].max() / _WIDEST_RANGE)
        price = used or sizes[sizes > 0].min()
        if _gap(program, found) <= _GAP * price:
            return found
        ceiling = _WIDEST_RANGE * price
    raise ValueError("The costs span too many orders of magnitude for a linear program. Narrow their range.")


def _run_highs(program: Program, price: float, method: str, budget: Budget) -> Optimum | None:
    costs, constraints, totals, caps = program
    mass = totals[totals > 0].mean()
    bounds = np.stack(np.broadcast_arrays(0 * costs, caps / mass), axis=1)
    options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9, "presolve": False}
    equalities = {"A_eq": constraints, "b_eq": totals / mass}
    found = linprog(costs / price, **equalities, bounds=bounds, method=method, options=options)
    # SciPy gives status 2 to a model that HiGHS rejects, too. Status 4 is numerical trouble, which comes of
    # being nearly infeasible.
    if found.status == 4 or (found.status == 2 and "infeasible" in found.message):
        return None
    if found.status:
        raise ValueError(f"HiGHS could not solve this problem, so set reg above 0. It said: {found.message}")
    budget.used += max(found.nit, 1)
    return Optimum(np.minimum(mass * found.x * (found.x > _NOISE), caps), price * found.eqlin.marginals)


def _gap(program: Program, found: Optimum) -> float:
    """Bound what a unit of mass could still save, given that all feasible points have one total."""
    reduced = program.costs - found.multipliers @ program.constraints
    has_room = program.caps - found.x > _NOISE * program.totals.max()
    rounding = np.finfo(float).eps * np.abs(found.multipliers).max()
    return found.x @ np.maximum(reduced, 0) / found.x.sum() - reduced[has_room].min(initial=0) + rounding
