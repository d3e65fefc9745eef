"""Exact transport on a line, where mass keeps its order (Peyré and Cuturi, 2019, Remark 2.28)."""

import numpy as np

from skot._typing import Array
from skot.backends import Formula
from skot.geometry import Grid, PointCloud
from skot.geometry.base import Arcs
from skot.solvers.linear.exact.plans import exact_solution, north_west_corner
from skot.solvers.linear.problem import Problem, Solution

_CONVEX = (Formula.SQEUCLIDEAN, Formula.EUCLIDEAN, Formula.CITYBLOCK)


def as_line(problem: Problem) -> PointCloud | None:
    """Return the problem's points if sorting them solves it."""
    cloud = problem.geometry
    if isinstance(cloud, Grid) and len(cloud.shape) == 1:
        cloud = cloud.cloud
    on_line = isinstance(cloud, PointCloud) and cloud.X.shape[1] == 1 and cloud.formula in _CONVEX
    return cloud if isinstance(cloud, PointCloud) and on_line and problem.is_balanced else None


def monotone_plan(x: Array, y: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Return the flows, sources and targets of the plan that keeps the order of x and y."""
    by_x, by_y = np.argsort(x, kind="stable"), np.argsort(y, kind="stable")
    i, j, flows = north_west_corner(a[by_x], b[by_y])
    return flows, by_x[i], by_y[j]


def solve_line(problem: Problem, line: PointCloud) -> Solution:
    flows, rows, columns = monotone_plan(line.X[:, 0], line.Y[:, 0], problem.a, problem.b)
    costs = line.pair_costs(rows, columns)
    # f + g equals the cost all along the staircase, so each step changes one potential by the cost's change.
    changes = np.diff(costs)
    moves_down = np.diff(rows) != 0
    f, g = np.empty(len(line.X)), np.empty(len(line.Y))
    f[rows] = costs[0] + _running_sum(changes * moves_down)
    g[columns] = _running_sum(changes * ~moves_down)
    return exact_solution(problem, Arcs(rows, columns, costs), flows, f, g, n_iter=1, optimal=True)


def _running_sum(steps: Array) -> Array:
    return np.append(0, np.cumsum(steps))
