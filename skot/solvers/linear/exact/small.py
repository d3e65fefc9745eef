"""The network simplex on a small dense matrix, compiled whole so that loops over problems can call it.

Pricing takes whole rows, which vectorises. One big-M cost serves all the mass, so costs that span too many
orders of magnitude get no certificate, and are left to the general solver. No sum is reordered, so that ties
fall the same way when a first call runs as Python.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from skot._scaling import NEGLIGIBLE
from skot._typing import Array
from skot.backends.compiled.intrinsics import larger, smaller
from skot.backends.compiled.jit import frozen, in_place, strict
from skot.geometry import CostMatrix
from skot.solvers.linear.exact.pricing import NOISE, complete_potentials
from skot.solvers.linear.exact.tree import (
    NODE,
    Tree,
    pivot,
    refresh_potentials,
    shift_potentials,
    star,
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
    f, g = np.zeros(n), np.zeros(m)
    marginals = np.zeros(n), np.zeros(m)
    flows, rows, columns = plan = np.empty(n + m), np.empty(n + m, np.int64), np.empty(n + m, np.int64)
    costs = problem.geometry.block(slice(0, n))
    has_all_mass = np.count_nonzero(problem.a) == n and np.count_nonzero(problem.b) == m
    if has_all_mass:
        n_pivots, size, cost, error = _solve(frozen(costs), problem.a, problem.b, f, g, *marginals, *plan)
        found = flows[:size], rows[:size], columns[:size]
        return Solution(f, g, marginals, cost, cost, error, n_pivots, found) if n_pivots >= 0 else None
    i, j = np.flatnonzero(problem.a), np.flatnonzero(problem.b)
    stored = CostMatrix.standing_for(problem.geometry, costs[np.ix_(i, j)])
    if (part := solve_small(Problem(stored, problem.a[i], problem.b[j]))) is None:
        return None
    f[i], g[j] = part.f, part.g
    marginals[0][i], marginals[1][j] = part.marginals
    f, g = complete_potentials(problem, f, g)
    flows, rows, columns = part.entries
    return replace(part, f=f, g=g, marginals=marginals, plan=(flows, i[rows], j[columns]))


@strict
def _solve(
    costs: Array,
    a: Array,
    b: Array,
    f: Array,
    g: Array,
    row_sums: Array,
    column_sums: Array,
    flows: Array,
    rows: Array,
    columns: Array,
) -> tuple[int, int, float, float]:
    """Fill in the solution. Return the pivots, the plan's number of entries, its cost and its error."""
    n, m = costs.shape
    tree = star_between(a, b)
    n_pivots = optimise_star(tree, costs)
    size = 0
    cost = mass = error = 0.0
    for node in range(n + m):
        i, j = arc_above(tree, node)
        if j < m and tree.flow[node] > 0:
            flows[size], rows[size], columns[size] = tree.flow[node], i, j
            row_sums[i] += flows[size]
            column_sums[j] += flows[size]
            mass += flows[size]
            cost += flows[size] * costs[i, j]
            size += 1
    for i in range(n):
        f[i] = tree.potential[i] - tree.potential[0]
        error += abs(row_sums[i] - a[i])
    for j in range(m):
        g[j] = tree.potential[0] - tree.potential[n + j]
        error += abs(column_sums[j] - b[j])
    return n_pivots, size, cost, error / (mass or 1.0)


@strict
def star_between(a: Array, b: Array) -> Tree:
    """Return the star of these masses. Its costs are yet to be set."""
    masses = np.empty(len(a) + len(b))
    for node in range(len(masses)):
        masses[node] = a[node] if node < len(a) else b[node - len(a)]
    return star(len(a), masses, masses)


@in_place
def arc_above(tree: Tree, node: int) -> tuple[int, int]:
    """Return the row and column of a node's arc. The root is the column past the last."""
    parent = int(tree.parent[node])
    return (node, parent - tree.n_sources) if node < parent else (parent, node - tree.n_sources)


@strict
def optimal_cost(costs: Array, a: Array, b: Array) -> float:
    """Return the least cost for positive weights that sum to 1, or NaN without a certificate."""
    tree = star_between(a, b)
    if optimise_star(tree, costs) < 0:
        return np.nan
    total = 0.0
    root = len(a) + len(b)
    for node in range(root):
        if tree.parent[node] != root and tree.flow[node] > NEGLIGIBLE:
            total += tree.flow[node] * tree.cost[node]
    return total


@in_place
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


@in_place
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


@strict
def cost_bound(costs: Array, a: Array, b: Array) -> float:
    """Bound the least cost from below, by the rows' least costs and the columns' least that then remain."""
    n, m = costs.shape
    total = 0.0
    g = np.empty(m)
    for i in range(n):
        least = np.inf
        for j in range(m):
            least = smaller(least, costs[i, j])
        for j in range(m):
            g[j] = smaller(g[j] if i else np.inf, costs[i, j] - least)
        total += a[i] * least
    for j in range(m):
        total += b[j] * g[j]
    return total
