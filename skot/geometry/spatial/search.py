"""Each row's cheapest columns, by branch and bound on a tree of the columns (Schmitzer, 2019).

A convex cost lies above its tangent at a node's centre, and the potentials above the node's floor. The two
are planes, so the least of their sum over the node's box bounds all its reduced costs.
"""

import numpy as np

from skot._typing import Array
from skot.backends import Formula
from skot.backends.compiled.jit import strict, uncounted
from skot.backends.compiled.search import insert
from skot.backends.threads import map_and_sum, row_slices, thread_count
from skot.geometry.spatial.tree import MAX_DEPTH, ROUNDING, Lifted, SiteTree

_PROBED_ROWS = 64
# A node or a site that a search visits takes as long as this many entries of a vectorised scan.
_VISIT_COST = 12
_VISITS_PER_TASK = 2**21
_SQEUCLIDEAN, _EUCLIDEAN = int(Formula.SQEUCLIDEAN), int(Formula.EUCLIDEAN)
# Its length is the dimension. As part of the type, that lets the compiler unroll the loops over axes.
_Axes = tuple[int, ...]


def cheapest_sites(
    points: Array, tree: SiteTree, formula: Formula, g: Array, k: int, ceiling: Array
) -> tuple[Array, Array] | None:
    """Do as the backends' `cheapest`, or return None if the tree rules out too little to be the faster."""
    n = len(points)
    lifted = tree.lifted(-g[tree.order].astype(np.float64), float(formula == Formula.SQEUCLIDEAN))
    columns, costs = np.empty((n, k), np.int64), np.empty((n, k))

    axes = (0,) * points.shape[1]

    def search(rows: Array) -> tuple[None, int]:
        return None, _search(lifted, tree.order, int(formula), axes, points, rows, ceiling, columns, costs)

    probed = np.arange(0, n, max(n // _PROBED_ROWS, 1))
    visits = search(probed)[1] / len(probed)
    if _VISIT_COST * visits > len(g):
        return None
    n_tasks = thread_count() * (4 + int(n * visits / _VISITS_PER_TASK))
    map_and_sum(search, [np.arange(run.start, run.stop) for run in row_slices(n, n_tasks)], thread_count())
    return columns, costs


@uncounted
def _cost(formula: int, axes: _Axes, points: Array, i: int, sites: Array, j: int) -> float:
    total = 0.0
    for k in range(len(axes)):
        gap = points[i, k] - sites[j, k]
        total += gap * gap if formula <= _EUCLIDEAN else abs(gap)
    return np.sqrt(total) if formula == _EUCLIDEAN else total


@uncounted
def _lower_bound(tree: Lifted, formula: int, axes: _Axes, points: Array, i: int, node: int) -> float:
    cost = _cost(formula, axes, points, i, tree.centres, node)
    scale = 2.0 if formula == _SQEUCLIDEAN else 1 / max(cost, 1e-300)
    fall = 0.0
    for k in range(len(axes)):
        gap = points[i, k] - tree.centres[node, k]
        tangent = scale * gap if formula <= _EUCLIDEAN else np.sign(gap)
        fall += (abs(tree.slopes[node, k] - tangent) + ROUNDING * abs(tangent)) * tree.halves[node, k]
    return cost + tree.floors[node] - fall


@strict
def _search(
    tree: Lifted,
    order: Array,
    formula: int,
    axes: _Axes,
    points: Array,
    rows: Array,
    ceiling: Array,
    columns: Array,
    costs: Array,
) -> int:
    """Fill these rows of `columns` and `costs`, and return the number of visits."""
    k = columns.shape[1]
    stack, bounds = np.empty(MAX_DEPTH, np.uint64), np.empty(MAX_DEPTH)
    best, chosen = np.empty(k), np.empty(k, np.int64)
    visits = 0
    for i in rows:
        for place in range(k):
            best[place] = ceiling[i]
            chosen[place] = -1
        # Each row takes its own way among equal nodes, so that tied rows do not all pick the same columns.
        coins = i * 2654435761
        size = 1
        stack[0] = 1
        bounds[0] = -np.inf
        while size:
            size -= 1
            node = stack[size]
            if bounds[size] >= best[k - 1]:
                continue
            if node + node >= len(tree.spans):
                for j in range(np.uint64(tree.spans[node, 0]), np.uint64(tree.spans[node, 1])):
                    reduced = _cost(formula, axes, points, i, tree.sites, j) + tree.heights[j]
                    if reduced < best[k - 1]:
                        insert(best, chosen, reduced, np.int64(j))
                    visits += 1
                continue
            coins >>= 1
            near = node + node + np.uint64(coins & 1)
            far = near ^ np.uint64(1)
            near_bound = _lower_bound(tree, formula, axes, points, i, near)
            far_bound = _lower_bound(tree, formula, axes, points, i, far)
            if far_bound < near_bound:
                near, far = far, near
                near_bound, far_bound = far_bound, near_bound
            stack[size], bounds[size] = far, far_bound
            stack[size + 1], bounds[size + 1] = near, near_bound
            size += 2
            visits += 4
        for place in range(k):
            j = chosen[place]
            columns[i, place] = order[j] if j >= 0 else -1
            costs[i, place] = _cost(formula, axes, points, i, tree.sites, j) if j >= 0 else np.inf
    return visits
