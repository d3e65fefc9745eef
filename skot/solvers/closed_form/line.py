"""Exact transport on a line, where a convex cost is least when mass keeps its order (book, Remark 2.28)."""

import numpy as np

from skot._typing import Array
from skot.backends import Formula
from skot.geometry import Grid, PointCloud
from skot.geometry.base import Arcs
from skot.solvers.exact.plans import exact_solution, north_west_corner
from skot.solvers.problem import Problem, Solution

_CONVEX = (Formula.SQEUCLIDEAN, Formula.EUCLIDEAN, Formula.CITYBLOCK)


def as_line(problem: Problem) -> PointCloud | None:
    """Return the problem's points if sorting them solves it."""
    cloud = problem.geometry
    if isinstance(cloud, Grid) and len(cloud.shape) == 1:
        cloud = cloud.cloud
    on_line = isinstance(cloud, PointCloud) and cloud.X.shape[1] == 1 and cloud.formula in _CONVEX
    return cloud if isinstance(cloud, PointCloud) and on_line and problem.is_balanced else None


def solve_line(problem: Problem, line: PointCloud) -> Solution:
    by_x, by_y = np.argsort(line.X[:, 0], kind="stable"), np.argsort(line.Y[:, 0], kind="stable")
    i, j, flows = north_west_corner(problem.a[by_x], problem.b[by_y])
    rows, columns = by_x[i], by_y[j]
    costs = line.pair_costs(rows, columns)
    # f + g equals the cost all along the staircase, so each step changes one potential by the cost's change.
    changes, moves_down = np.diff(costs), np.diff(i) > 0
    f, g = np.empty(len(by_x)), np.empty(len(by_y))
    f[by_x] = costs[0] + _running_sum(changes[moves_down])
    g[by_y] = _running_sum(changes[~moves_down])
    return exact_solution(problem, Arcs(rows, columns, costs), flows, f, g, n_iter=1, optimal=True)


def _running_sum(steps: Array) -> Array:
    return np.append(0, np.cumsum(steps))
