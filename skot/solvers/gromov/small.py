"""Small balanced problems, restarts included, compiled whole so that loops over pairs can call it.

No sum is reordered, so that the search takes the same turns when a first call runs as Python.
"""

from typing import NamedTuple

import numpy as np

from skot._scaling import NEGLIGIBLE
from skot._typing import Array
from skot.backends.compiled.intrinsics import larger
from skot.backends.compiled.jit import in_place, strict
from skot.solvers.gromov.anchors import anchored_costs
from skot.solvers.linear.exact.pricing import NOISE
from skot.solvers.linear.exact.small import arc_above, optimise, star_between
from skot.solvers.linear.exact.tree import Tree

MAX_SIDE = 64
# Plans with more entries a point than this are mixtures, which no exchange improves.
_MAX_EXCHANGED = 2
_MAX_ITER, _MIN_GAIN, _ROUNDING = 200, 1e-6, 1e-12
_INIT_ENTRIES = 1400  # n_init="auto" is this over n m
_MIN_INIT = 4
MAX_INIT = 32


def python_search_seconds(n: float, m: float) -> float:
    """Return about how long the default `search` takes without compiling."""
    return 1e-5 * (n + m) * min(max(_INIT_ENTRIES, _MIN_INIT * n * m), MAX_INIT * n * m)


class Space(NamedTuple):
    structure: Array
    weights: Array  # positive, and summing to 1
    profiles: Array


@strict
def search(x: Space, y: Space, alpha: float, features: Array, draws: Array, auto: bool, plan: Array) -> float:
    """Write the best plan from one start for each row of uniform `draws`; return its cost, or NaN.

    With `auto`, larger problems use fewer rows, unless the lower bound hints at an isomorphism. The order of
    the two spaces makes no difference.
    """
    if _key(x) <= _key(y):
        return _search(x, y, alpha, features, draws, auto, plan)
    transposed = np.empty((plan.shape[1], len(plan)))
    cost = _search(y, x, alpha, _transposed(features), draws, auto, transposed)
    _assign(plan, _transposed(transposed))
    return cost


@in_place
def _key(x: Space) -> float:
    total = 0.0
    for i in range(len(x.weights)):
        for k in range(len(x.weights)):
            total += x.structure[i, k] * x.weights[k] * np.sqrt(2.0 + i + 2 * k)
    return total


@strict
def _search(
    x: Space, y: Space, alpha: float, features: Array, draws: Array, auto: bool, best: Array
) -> float:
    n, m = best.shape
    local = _local_costs(x, y, alpha, features)
    tree = star_between(x.weights, y.weights)
    plan = np.empty((n, m))
    least = np.inf
    n_sides = 1 if _is_symmetric(x.structure) and _is_symmetric(y.structure) else 2
    left, right = _sides(x.structure, n_sides), _sides(y.structure, n_sides)
    squares = alpha * (_mean_square(x) + _mean_square(y))
    if not _solve(tree, local, plan):
        return np.nan
    bound = _inner(local, plan)
    uses_fewer_starts = auto and bound > _ROUNDING * squares
    n_starts = max(_INIT_ENTRIES // (n * m), _MIN_INIT) if uses_fewer_starts else len(draws)
    for start in range(min(n_starts, len(draws))):
        if start == 1:
            for i in range(n):
                for j in range(m):
                    plan[i, j] = x.weights[i] * y.weights[j]
        else:
            costs = anchored_costs(x.structure, y.structure, alpha, local, start, draws[start])
            if not _solve(tree, costs, plan):
                return np.nan
        cost = _descend(tree, left, right, alpha, features, squares, plan)
        if np.isnan(cost):
            return np.nan
        if cost < least - _ROUNDING * squares:
            least = cost
            _assign(best, plan)
        if least <= bound + _ROUNDING * squares:
            break
    return alpha * _distortion(x.structure, y.structure, best) + _inner(features, best)


@strict
def _local_costs(x: Space, y: Space, alpha: float, features: Array) -> Array:
    """Compare each two points by their own distances. The least cost under this is a lower bound."""
    out = features.copy()
    width = x.profiles.shape[1]
    for i in range(len(out)):
        for j in range(out.shape[1]):
            total = 0.0
            for k in range(width):
                total += np.square(x.profiles[i, k] - y.profiles[j, k])
            out[i, j] += alpha * total / width
    return out


@strict
def _descend(
    tree: Tree, left: Array, right: Array, alpha: float, features: Array, squares: float, plan: Array
) -> float:
    """Improve the plan by conditional gradient, and return its cost."""
    gradient = _gradient(left, right, alpha, features, plan)
    target = np.empty(plan.shape)
    cost = squares + (_inner(gradient, plan) + _inner(features, plan)) / 2
    for _ in range(_MAX_ITER):
        if not _solve(tree, gradient, target):
            return np.nan
        there = _gradient(left, right, alpha, features, target)
        slope = _inner(gradient, target) - _inner(gradient, plan)
        curvature = squares + (_inner(there, target) + _inner(features, target)) / 2 - cost - slope
        t = min(max(-slope / (2 * curvature), 0.0), 1.0) if curvature > 0 else 1.0
        gain = -t * (slope + t * curvature)
        least_gain = _MIN_GAIN * abs(cost) + _ROUNDING * squares
        if gain <= least_gain:
            gain = _exchange(left, right, alpha, plan, gradient, least_gain)
            if not gain:
                break
            cost -= gain
            continue
        for i in range(len(plan)):
            for j in range(plan.shape[1]):
                plan[i, j] = (1 - t) * plan[i, j] + t * target[i, j]
                gradient[i, j] = (1 - t) * gradient[i, j] + t * there[i, j]
        cost -= gain
    return cost


@strict
def _exchange(
    left: Array, right: Array, alpha: float, plan: Array, gradient: Array, least_gain: float
) -> float:
    """Let two entries of the plan trade columns wherever that pays, and return the gain.

    The cost is mostly concave, so it can fall along such a step even though it first rises.
    """
    total = 0.0
    rows, columns = _support(plan)
    for s in range(len(rows) if len(rows) <= _MAX_EXCHANGED * (len(plan) + plan.shape[1]) else 0):
        for t in range(s):
            i, j = rows[s], columns[s]
            k, h = rows[t], columns[t]
            flow = min(plan[i, j], plan[k, h])
            slope = _second_difference(gradient, i, k, h, j)
            bends = _second_difference(left[0], i, k, i, k) * _second_difference(right[0], j, h, j, h)
            gain = flow * (2 * alpha * flow * bends - slope)
            if gain <= least_gain:
                continue
            total += gain
            plan[i, j], plan[k, h] = plan[i, j] - flow, plan[k, h] - flow
            plan[i, h], plan[k, j] = plan[i, h] + flow, plan[k, j] + flow
            columns[s], columns[t] = (j if plan[i, j] else h), (h if plan[k, h] else j)
            for side in range(len(left)):
                transposed = right[len(left) - 1 - side]
                for row in range(len(plan)):
                    factor = 4 * alpha / len(left) * flow * (left[side, row, i] - left[side, row, k])
                    for column in range(plan.shape[1]):
                        gradient[row, column] -= factor * (transposed[h, column] - transposed[j, column])
    return total


@in_place
def _second_difference(matrix: Array, i: int, k: int, j: int, h: int) -> float:
    return (matrix[i, j] - matrix[k, j]) - (matrix[i, h] - matrix[k, h])


@strict
def _sides(structure: Array, n_sides: int) -> Array:
    """Stack a structure and, if it is directed, its transpose."""
    out = np.empty((n_sides, len(structure), len(structure)))
    _assign(out[0], structure)
    _assign(out[-1], _transposed(structure))
    return out


@strict
def _gradient(left: Array, right: Array, alpha: float, features: Array, plan: Array) -> Array:
    """Leave out the terms that depend on the marginals alone."""
    n, m = plan.shape
    out = features.copy()
    n_sides = len(left)
    for side in range(n_sides):
        half = np.zeros((n, m))
        for k in range(n):
            for column in range(m):
                flow = plan[k, column]
                for j in range(m if flow else 0):
                    half[k, j] += flow * right[n_sides - 1 - side, column, j]
        for i in range(n):
            for k in range(n):
                factor = 4 * alpha / n_sides * left[side, i, k]
                for j in range(m):
                    out[i, j] -= factor * half[k, j]
    return out


@in_place
def _solve(tree: Tree, costs: Array, plan: Array) -> bool:
    """Optimise the tree from where it stands, under new costs, and write its plan."""
    n, m = costs.shape
    top = 0.0
    for i in range(n):
        for j in range(m):
            top = larger(top, abs(costs[i, j]))
            plan[i, j] = 0.0
    for node in range(n + m):
        i, j = arc_above(tree, node)
        tree.cost[node] = costs[i, j] if j < m else 2 * (top or 1.0)
    if optimise(tree, costs, NOISE * top) < 0:
        return False
    for node in range(n + m):
        i, j = arc_above(tree, node)
        if j < m and tree.flow[node] > NEGLIGIBLE:
            plan[i, j] = tree.flow[node]
    return True


@strict
def _distortion(left: Array, right: Array, plan: Array) -> float:
    """Sum the squares themselves: their expansion would leave rounding where the answer is 0."""
    total = 0.0
    rows, columns = _support(plan)
    for s in range(len(rows)):
        for t in range(len(rows)):
            gap = left[rows[s], rows[t]] - right[columns[s], columns[t]]
            total += gap * gap * plan[rows[s], columns[s]] * plan[rows[t], columns[t]]
    return total


@in_place
def _mean_square(x: Space) -> float:
    total = 0.0
    for i in range(len(x.weights)):
        for k in range(len(x.weights)):
            total += np.square(x.structure[i, k]) * x.weights[i] * x.weights[k]
    return total


# NumPy's own versions of these take Numba seconds to compile.


@strict
def _support(plan: Array) -> tuple[Array, Array]:
    rows, columns = np.empty(plan.size, np.int64), np.empty(plan.size, np.int64)
    count = 0
    for i in range(len(plan)):
        for j in range(plan.shape[1]):
            rows[count], columns[count] = i, j
            count += plan[i, j] > 0
    return rows[:count], columns[:count]


@in_place
def _inner(first: Array, second: Array) -> float:
    """Unlike the losses' twin, it keeps its order, so that ties fall the same way in Python."""
    total = 0.0
    for i in range(len(first)):
        for j in range(first.shape[1]):
            total += first[i, j] * second[i, j]
    return total


@in_place
def _is_symmetric(matrix: Array) -> bool:
    n_different = 0
    for i in range(len(matrix)):
        for j in range(i):
            n_different += matrix[i, j] != matrix[j, i]
    return n_different == 0


@in_place
def _assign(out: Array, values: Array) -> None:
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = values[i, j]


@strict
def _transposed(matrix: Array) -> Array:
    out = np.empty((matrix.shape[1], len(matrix)))
    for i in range(len(matrix)):
        for j in range(len(out)):
            out[j, i] = matrix[i, j]
    return out
