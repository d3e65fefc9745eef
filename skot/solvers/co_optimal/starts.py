"""Plans between the columns, from which descents begin. The problem is not convex, so these decide."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from skot._scaling import safe_unit
from skot._warnings import collecting
from skot.geometry import PointCloud
from skot.geometry.spread import drawn_by_mass
from skot.solvers.closed_form.quantiles import row_quantile_means
from skot.solvers.co_optimal.descent import CoProblem
from skot.solvers.gromov.dispatch import solve_gromov
from skot.solvers.gromov.problem import no_cost
from skot.solvers.gromov.structure import N_QUANTILES
from skot.solvers.linear.solve import solve

BY_VALUES, INDEPENDENT, BY_CORRELATIONS = range(3)
_GROMOV_STEPS = 10
_TAIL = 3  # quantiles at each end


def column_start(problem: CoProblem, number: int, seed: int) -> Any:
    """Return the start with this number. Those after the named ones are drawn."""
    a = problem.columns.linear.a
    b = problem.columns.linear.b * (a.sum() / problem.columns.linear.b.sum())
    if number == INDEPENDENT:
        return None
    if number > BY_CORRELATIONS:
        return solve(np.random.default_rng(seed).random((len(a), len(b))), a, b).plan()
    rows = problem.rows
    unit = safe_unit(rows.X, rows.Y)
    sides = [
        (rows.X.T / unit, rows.linear.a / rows.linear.a.sum()),
        (rows.Y.T / unit, rows.linear.b / rows.linear.b.sum()),
    ]
    profiles = [row_quantile_means(*side, N_QUANTILES) for side in sides]
    if not rows.linear.is_balanced:  # The tails may be rows that will stay unmatched.
        profiles = [one[:, _TAIL:-_TAIL] for one in profiles]
    by_values = PointCloud(*(one / one.shape[1] ** 0.5 for one in profiles))
    if number == BY_VALUES:
        linear = problem.columns.linear
        tau: Any = [one / rows.linear.a.sum() / unit**2 for one in linear.tau]
        with collecting():
            plan = solve(by_values, linear.a, linear.b, tau=tau).plan()
        return plan if plan.nnz else None
    first, second = (cdist(scaled := table * np.sqrt(shares), scaled) for table, shares in sides)
    settings: dict[str, Any] = {"n_init": 1, "max_iter": _GROMOV_STEPS, "random_state": seed}
    with collecting():  # A start need not have converged.
        found = solve_gromov(first, second, a / a.sum(), b / b.sum(), by_values, **settings)
    return a.sum() * found.plan()


def with_fewer_rows(problem: CoProblem, count: int, rng: np.random.Generator) -> CoProblem:
    axis = problem.rows
    if max(axis.linear.geometry.sizes) <= count:
        return problem
    # A few labels give a cost to their own targets alone.
    is_labelled = None if axis.own_cost is None else axis.own_cost.any(axis=0)
    rows, a = drawn_by_mass(axis.linear.a, count, rng)
    columns, b = drawn_by_mass(axis.linear.b, count, rng, is_labelled)
    X, Y = axis.X[rows], axis.Y[columns]
    linear = replace(axis.linear, geometry=no_cost((len(a), len(b))), a=a, b=b)
    own_cost = None if axis.own_cost is None else axis.own_cost[np.ix_(rows, columns)]
    fewer = replace(axis, X=X, Y=Y, linear=linear, own_cost=own_cost)
    return replace(problem, rows=fewer, columns=replace(problem.columns, X=X.T, Y=Y.T))
