"""The Wasserstein distance as a loss. Exact solvers run on the host."""

from typing import Any

import numpy as np

from skot._scaling import NEGLIGIBLE
from skot._typing import Array
from skot.backends import Formula
from skot.backends.compiled.jit import vectorised
from skot.measures.pairs import Pairs, load_pair
from skot.metrics.distances.losses.batch import Batch, Evaluation, Wanted
from skot.metrics.distances.losses.engine import Loss, evaluation_of
from skot.metrics.distances.losses.general import wasserstein
from skot.metrics.distances.losses.loops import Slopes, add_point_slopes, add_weight_slopes, run_loop
from skot.solvers.linear.exact.small import arc_above, optimise_star, star_between


def _compiled(distance: Any, batch: Batch, wanted: Wanted) -> Evaluation:
    """Solve for the cost itself, which W2 is the root of. Other powers are left."""
    is_squared = distance.p == 2 and distance.formula == Formula.EUCLIDEAN
    if distance.period is not None or not (is_squared or distance.p == 1):
        return batch.blank(wanted)
    found = run_loop(_loop, Formula.SQEUCLIDEAN if is_squared else distance.formula, batch, wanted)
    return found.root() if is_squared else found


@vectorised
def _loop(pairs: Pairs, run: Array, values: Array, x_out: Slopes, y_out: Slopes) -> None:
    for k in run:
        costs, a, b = load_pair(pairs, k)
        n, m = costs.shape
        tree = star_between(a, b)
        if optimise_star(tree, costs) < 0:
            continue
        plan = np.zeros((n, m))
        values[k] = 0.0
        for node in range(n + m):
            i, j = arc_above(tree, node)
            if j < m and tree.flow[node] > NEGLIGIBLE:
                plan[i, j] = tree.flow[node]
                values[k] += plan[i, j] * costs[i, j]
        add_weight_slopes(pairs, k, False, 1.0, tree.potential[:n], x_out.weights)
        add_weight_slopes(pairs, k, True, -1.0, tree.potential[n : n + m], y_out.weights)
        add_point_slopes(pairs, k, costs, 1.0, plan, x_out.points, y_out.points)


def _general(distance: Any, pair: Batch, wanted: Wanted) -> Evaluation:
    return evaluation_of(*wasserstein(distance, *(one[0] for one in pair.arrays)), wanted)


LOSS = Loss(_compiled, None, _general)
