"""The network simplex on a small dense matrix, compiled whole so that loops over problems can call it.

Pricing takes whole rows, which vectorises. One big-M cost serves all the mass, so costs that span too many
orders of magnitude get no certificate, and are left to the general solver.
"""

import math
from typing import Any

import numpy as np

from skot._scaling import NEGLIGIBLE
from skot._typing import Array
from skot.backends.compiled.intrinsics import larger, smaller
from skot.backends.compiled.jit import frozen, vectorised
from skot.geometry.base import Arcs
from skot.solvers.linear.exact.plans import exact_solution
from skot.solvers.linear.exact.pricing import NOISE, complete_potentials
from skot.solvers.linear.exact.tree import (
    NODE,
    Tree,
    pivot,
    refresh_potentials,
    shift_potentials,
    star,
    tree_arcs,
)
from skot.solvers.linear.problem import Problem, Solution

# Past these sizes, the general solver's guesses and shortlists pay for themselves.
_MAX_ENTRIES = 400**2
_MAX_SIDE = 1000
_ROWS_PER_SEARCH = 2  # priced before the best arc among them enters
# The share of the plan's cost that rounding may hide.
_RESOLUTION = 1e-9
_MAX_PIVOTS_PER_NODE = 100


def is_small(n: Any, m: Any) -> Any:
    """Say whether n × m problems suit this solver; n and m may be arrays."""
    return (n * m <= _MAX_ENTRIES) & (n <= _MAX_SIDE) & (m <= _MAX_SIDE)


def solve_small(problem: Problem) -> Solution | None:
    """Solve a balanced problem without forbidden pairs, unless the answer cannot be certified."""
    n, m = problem.geometry.sizes
    rows, columns = np.flatnonzero(problem.a), np.flatnonzero(problem.b)
    costs = problem.geometry.block(slice(0, n))
    if (len(rows), len(columns)) != (n, m):
        costs = costs[np.ix_(rows, columns)]
    masses = np.concatenate([problem.a[rows], problem.b[columns]])
    tree = star(len(rows), masses, masses)
    n_pivots = optimise_star(tree, frozen(costs))
    if n_pivots < 0:
        return None
    potential = tree.potential - tree.potential[0]
    f, g = np.zeros(n), np.zeros(m)
    f[rows] = potential[: len(rows)]
    g[columns] = -potential[len(rows) : -1]
    arcs, flows = tree_arcs(tree)
    arcs = Arcs(rows[arcs.rows], columns[arcs.columns], arcs.costs)
    return exact_solution(problem, arcs, flows, *complete_potentials(problem, f, g), n_pivots, optimal=True)


@vectorised
def optimal_cost(costs: Array, a: Array, b: Array) -> float:
    """Return the least cost for positive weights that sum to 1, or NaN without a certificate."""
    masses = np.concatenate((a, b))
    tree = star(len(a), masses, masses)
    if optimise_star(tree, costs) < 0:
        return np.nan
    total = 0.0
    for node in range(len(masses)):
        if tree.parent[node] != len(masses) and tree.flow[node] > NEGLIGIBLE:
            total += tree.flow[node] * tree.cost[node]
    return total


@vectorised
def optimise_star(tree: Tree, costs: Array) -> int:
    """Set a star's big-M costs and pivot to the optimum; return the pivots, or -1 without a certificate."""
    n, m = costs.shape
    top = 0.0
    lowest = np.inf
    total = 0.0
    for i in range(n):
        least = np.inf
        for j in range(m):
            least = smaller(least, costs[i, j])
            top = larger(top, abs(costs[i, j]))
        tree.cost[i] = least
        lowest = min(lowest, least)
        total = total + tree.flow[i]
    for node in range(n + m):
        tree.cost[node] = 2 * (top or 1.0) + (tree.cost[node] if node < n else 0.0)
    n_pivots = optimise(tree, costs, NOISE * top)
    paid = 0.0
    for node in range(n + m):
        if tree.parent[node] != n + m and tree.flow[node] > NEGLIGIBLE * total:
            paid += tree.flow[node] * abs(tree.cost[node])
    is_certain = NOISE * top * total <= _RESOLUTION * paid < np.inf or (paid == 0 and lowest >= 0)
    return n_pivots if is_certain and top < 1e300 else -1


@vectorised
def optimise(tree: Tree, costs: Array, floor: float) -> int:
    """Pivot until fresh potentials show no arc below `-floor`; return the count, or -1 if stuck."""
    n, m = costs.shape
    sources, sinks = tree.potential[:n], tree.potential[n : n + m]
    # Neighbouring rows are often alike, so the search strides over them.
    stride = int(0.618 * n) + 1
    while math.gcd(stride, n) != 1:
        stride += 1
    row = n_clean = n_pivots = 0
    is_fresh = False
    while n_pivots < _MAX_PIVOTS_PER_NODE * (n + m):
        if n_clean >= n and is_fresh:
            return n_pivots
        if n_clean >= n or not (n_pivots or is_fresh):
            refresh_potentials(tree, 0.0)
            n_clean = 0
            is_fresh = True
        reduced = -floor
        i = -1
        least = 0.0
        for _ in range(_ROWS_PER_SEARCH):
            row_least = np.inf
            for j in range(m):
                row_least = smaller(row_least, costs[row, j] + sinks[j])
            if row_least - sources[row] < reduced:
                reduced = row_least - sources[row]
                i = row
                least = row_least
            row = (row + stride) % n
        if i < 0:
            n_clean += _ROWS_PER_SEARCH
            continue
        column = 0
        for j in range(m):
            column = max(column, j if costs[i, j] + sinks[j] <= least else 0)
        top = pivot(tree, NODE(i), NODE(n + column), costs[i, column])[0]
        shift_potentials(tree, top, reduced if top == i else -reduced)
        n_clean = 0
        n_pivots = n_pivots + 1
        is_fresh = False
    return -1


@vectorised
def reduce_costs(costs: Array) -> tuple[Array, Array]:
    """Return feasible potentials: the rows' least costs, and the columns' least that then remain."""
    n, m = costs.shape
    f, g = np.empty(n), np.full(m, np.inf)
    for i in range(n):
        least = np.inf
        for j in range(m):
            least = smaller(least, costs[i, j])
        for j in range(m):
            g[j] = smaller(g[j], costs[i, j] - least)
        f[i] = least
    return f, g


@vectorised
def cost_bound(costs: Array, a: Array, b: Array) -> float:
    """Return a lower bound on the least cost, in about the time that it takes to read the matrix."""
    f, g = reduce_costs(costs)
    total = 0.0
    for i in range(len(a)):
        total += a[i] * f[i]
    for j in range(len(b)):
        total += b[j] * g[j]
    return total
