"""Small problems of `solve`, by the compiled solver."""

import math
from dataclasses import replace

import numpy as np

from skot._typing import Array
from skot.backends.compiled.jit import frozen, vectorised
from skot.geometry.base import fold_weights
from skot.geometry.convolution import Convolution
from skot.solvers.linear.entropic.sinkhorn import Start
from skot.solvers.linear.entropic.small import COLD, dual_value, find_plan
from skot.solvers.linear.entropic.solution import TRACE
from skot.solvers.linear.problem import Problem, Solution

# Past these sizes the general solver, with its threads, coarse starts and sparse kernels, is the faster.
_MAX_ENTRIES, _MAX_COLUMNS = 560**2, 600
_AIM = 0.1  # of `tol`. The last digit costs little, and light points gain from it.


def solve_small_entropic(
    problem: Problem, epsilon: float, tol: float, start: Start | None
) -> Solution | None:
    """Return None if the problem is not small and plain, or takes a sturdier solver."""
    geometry, a, b = problem.geometry, problem.a, problem.b
    n, m = geometry.sizes
    is_plain = problem.is_balanced and not (geometry.forbids or isinstance(geometry, Convolution))
    if not (is_plain and n * m <= _MAX_ENTRIES and m <= _MAX_COLUMNS):
        return None
    if np.count_nonzero(a) < n or np.count_nonzero(b) < m:
        return _solve_without_the_massless(problem, epsilon, tol, start)
    f, g = np.empty(n), np.empty(m) if start is None else np.array(start.g, np.float64)
    marginals = np.empty(n), np.empty(m)
    costs = frozen(geometry.block(slice(0, n)))
    first = COLD if start is None else float(start.epsilon)
    n_iter, cost, value, error = _solve(costs, a, b, epsilon, tol, first, f, g, *marginals)
    return Solution(f, g, marginals, cost, value, error, n_iter) if n_iter > 0 and error <= tol else None


def _solve_without_the_massless(
    problem: Problem, epsilon: float, tol: float, start: Start | None
) -> Solution | None:
    """Then give those points the potentials that they would have with a little mass."""
    geometry, a, b = problem.geometry, problem.a, problem.b
    rows, columns = np.flatnonzero(a), np.flatnonzero(b)
    smaller = Problem(geometry.take(rows, columns), a[rows], b[columns])
    found = solve_small_entropic(smaller, epsilon, tol, start and start._replace(g=start.g[columns]))
    if found is None:
        return None
    g, row_sums, column_sums = np.zeros(len(b)), np.zeros(len(a)), np.zeros(len(b))
    g[columns] = found.g
    row_sums[rows], column_sums[columns] = found.marginals
    f = geometry.softmin(fold_weights(g, b, epsilon), epsilon)
    if len(columns) < len(b):
        g = np.where(
            b > 0, g, geometry.T.softmin(fold_weights(f, np.maximum(a, TRACE * a.sum()), epsilon), epsilon)
        )
    return replace(found, f=f, g=g, marginals=(row_sums, column_sums))


@vectorised
def _solve(
    costs: Array,
    a: Array,
    b: Array,
    epsilon: float,
    tol: float,
    start: float,
    f: Array,
    g: Array,
    row_sums: Array,
    column_sums: Array,
) -> tuple[int, float, float, float]:
    """Return the passes, the cost, the value and the error. Masses may have any total."""
    n, m = costs.shape
    a_shares, b_shares = np.empty(n), np.empty(m)
    mass = _normalise(a, a_shares)
    _normalise(b, b_shares)
    if not 1e-100 < mass < 1e100:
        return -1, 0.0, 0.0, 0.0
    plan = np.empty((n, m))
    n_iter = find_plan(costs, a_shares, b_shares, epsilon, _AIM * tol, start, f, g, plan)
    cost = error = gap = 0.0
    for j in range(m):
        column_sums[j] = 0
    for i in range(n):
        row_sums[i] = a[i]
        gap += a_shares[i] * f[i]
        for j in range(m):
            column_sums[j] += mass * plan[i, j]
            cost += plan[i, j] * costs[i, j]
    for j in range(m):
        error += abs(column_sums[j] / mass - b_shares[j])
        gap -= b_shares[j] * g[j]
    # The potentials take in the mass, and get equal means.
    shift = -epsilon * math.log(mass)
    for i in range(n):
        f[i] += (shift - gap) / 2
    for j in range(m):
        g[j] += (shift + gap) / 2
    value = mass * (dual_value(a_shares, f, b_shares, g) + epsilon * (mass - 1))
    return n_iter, mass * cost, value, error


@vectorised
def _normalise(masses: Array, shares: Array) -> float:
    """Write the shares, and return the total."""
    total = 0.0
    for i in range(len(masses)):
        total += masses[i]
    for i in range(len(masses)):
        shares[i] = masses[i] / total
    return total
