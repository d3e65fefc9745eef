"""Where exact plans send the points of one cloud, in each of many samples."""

import numpy as np

from skot._typing import Array
from skot.backends import Formula
from skot.backends.compiled.jit import vectorised
from skot.geometry import PointCloud
from skot.measures.collection import Collection, stack_clouds
from skot.measures.pairs import Pairs, load_pair, loop_over_pairs, pairs_of
from skot.solvers.linear.exact.line import monotone_plan
from skot.solvers.linear.exact.small import is_small, optimise_star
from skot.solvers.linear.exact.tree import star
from skot.solvers.linear.solve import solve


def mean_displacements(points: Array, weights: Array, X: Collection, samples: Array) -> Array:
    """Return how far each point moves on average under the squared cost, as (n_samples, n_points, d).

    The weights are positive and sum to 1.
    """
    out = np.full((len(samples), *points.shape), np.nan)
    cloud = stack_clouds([(points, weights)])
    pairs = pairs_of(cloud, X, np.zeros(len(samples), np.int64), samples, Formula.SQEUCLIDEAN)
    if X.dimension > 1:  # Sorting is faster.
        loop_over_pairs(_displacement_loop, pairs, is_small, out)
    for k in np.flatnonzero(np.isnan(out[:, 0, 0])):
        targets = X.points_of(samples[k])
        flows, i, j = _plan(points, targets, weights, X.weights_of(samples[k]))
        moves = (flows / weights[i])[:, None] * (targets[j] - points[i])
        out[k] = np.transpose([np.bincount(i, column, len(points)) for column in moves.T])
    return out


def _plan(x: Array, y: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    if x.shape[1] == 1:
        return monotone_plan(x[:, 0], y[:, 0], a, b)
    plan = solve(PointCloud(x, y), a, b).plan().tocoo()
    return plan.data, plan.row, plan.col


@vectorised
def _displacement_loop(pairs: Pairs, run: Array, out: Array) -> None:
    for k in run:
        costs, a, b = load_pair(pairs, k)
        n = len(a)
        masses = np.concatenate((a, b))
        tree = star(n, masses, masses)
        if optimise_star(tree, costs) < 0:
            continue
        for i in range(n):
            for axis in range(out.shape[2]):
                out[k, i, axis] = 0.0
        for node in range(len(masses)):
            parent = np.int64(tree.parent[node])
            if parent == len(masses):
                continue
            i, j = (node, parent - n) if node < n else (int(parent), node - n)
            target = pairs.y.points[pairs.y.atoms[pairs.y.starts[pairs.columns[k]] + j]]
            for axis in range(len(target)):
                out[k, i, axis] += tree.flow[node] / a[i] * (target[axis] - pairs.x.points[i, axis])
