"""`solve_low_rank`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skot._memory import require_room
from skot._typing import Array, ArrayLike
from skot._validation import check_count, check_number, draw_seed
from skot.backends import Formula
from skot.geometry import Grid, PointCloud
from skot.geometry.base import Geometry
from skot.geometry.spread import centred_clouds
from skot.numerics.stopping import warn_unless_converged
from skot.solvers.linear.low_rank.descent import Descended, Factor, MirrorDescent, clustered_shares
from skot.solvers.linear.low_rank.result import LowRankTransport
from skot.solvers.linear.problem import Problem, cost_spread, make_problem

_FACTOR_BYTES = 80  # that a descent holds for each entry of its factors


def solve_low_rank(
    cost: Any,
    a: ArrayLike = None,
    b: ArrayLike = None,
    *,
    rank: int = 10,
    tol: float = 1e-4,
    max_iter: int = 1000,
    random_state: Any = 0,
) -> LowRankTransport:
    """Find a cheap balanced plan of low non-negative rank (Scetbon, Cuturi and Peyré, 2021).

    It clusters both sides together, by mirror descent to a local optimum. Under the squared Euclidean cost an
    iteration takes time linear in the number of points. The cost is an upper bound on that of `solve`.

    Parameters
    ----------
    cost, a, b
        As in `solve`, but no pair may be forbidden: each keeps at least about 1e-12 of its row's mass.
    rank : int, default=10
        The number of hubs, of which there are never more than points on a side.
    tol : float, default=1e-4
        Stop when ten steps lower the cost by less than this many spreads.
    max_iter : int, default=1000
    random_state : int, RandomState or None, default=0
        Seeds the first clusters.

    Returns
    -------
    LowRankTransport

    Examples
    --------
    >>> from skot import solve_low_rank
    >>> from skot.geometry import PointCloud
    >>> round(solve_low_rank(PointCloud([0, 1, 10, 11], [0, 1, 10, 11]), rank=2).cost, 3)
    0.5
    """
    problem = make_problem(cost, a, b)
    geometry = problem.geometry.cloud if isinstance(problem.geometry, Grid) else problem.geometry
    if geometry.forbids and geometry.map_tiles(lambda rows: (None, np.isinf(geometry.block(rows)).sum()))[1]:
        raise ValueError("A low-rank plan cannot avoid forbidden pairs: give them a moderate cost.")
    total = problem.a.sum()
    rank = check_rank(rank, problem)
    a, b = problem.a / total, problem.b / total
    tol = check_number(tol, "tol", positive=True)
    max_iter = check_count(max_iter, "max_iter")
    products, mean = _centred_products(geometry, a, b)

    def objective(sent: Array, received: Array, hub_masses: Array) -> tuple[float, list[Array]]:
        prices = [products[0](received / hub_masses[:, None]), products[1](sent / hub_masses[:, None])]
        hub_costs = np.vecdot(sent, prices[0]) / hub_masses
        return mean + float(hub_costs @ hub_masses), [price - hub_costs[:, None] / 2 for price in prices]

    shares = clustered_shares(geometry, a, b, rank, draw_seed(random_state))
    undecided = np.outer(shares @ a, np.ones(len(b)))
    descent = MirrorDescent(objective, (a, b), cost_spread(geometry, problem))
    return low_rank_transport(
        descent.run([Factor(shares, a), Factor(undecided, b)], tol, max_iter), total, tol
    )


def check_rank(rank: Any, problem: Problem) -> int:
    rank = min(check_count(rank, "rank"), int(np.sum(problem.a > 0)), int(np.sum(problem.b > 0)))
    require_room("The factors", (sum(problem.geometry.sizes), rank), _FACTOR_BYTES, "Lower rank.")
    return rank


def low_rank_transport(found: Descended, total: float, tol: float) -> LowRankTransport:
    """Scale the result of a descent back to the total mass, and warn if it has not come to rest."""
    point, gain, n_iter = found
    converged = warn_unless_converged("The low-rank descent", gain, tol, n_iter, "Raise max_iter or tol.")
    Q, R = (np.ascontiguousarray(total * factor.flows.T) for factor in point.factors)
    cost, penalty = float(total * point.cost), float(total * point.penalty)
    return LowRankTransport(cost, Q, R, total * point.hub_masses, converged, n_iter, penalty)


_Products = tuple[Callable[[Array], Array], Callable[[Array], Array]]


def _centred_products(geometry: Geometry, a: Array, b: Array) -> tuple[_Products, float]:
    """Return the cost less its row and column means, and its transpose, as maps of rows; and its mean."""
    if isinstance(geometry, PointCloud) and geometry.formula == Formula.SQEUCLIDEAN:
        x, y, gap = centred_clouds(geometry.X, geometry.Y, a, b)
        mean = np.sum(gap**2) + np.sum(a @ x**2) + np.sum(b @ y**2)
        return (lambda V: -2 * (V @ y) @ x.T, lambda U: -2 * (U @ x) @ y.T), mean

    def product(cost: Geometry, own: Array, other: Array) -> Callable[[Array], Array]:
        def times(values: Array) -> Array:
            values = values.T - np.outer(other, values.sum(axis=1))
            found = np.vstack(cost.map_tiles(lambda rows: (cost.block(rows) @ values, 0))[0])
            return np.ascontiguousarray((found - own @ found).T)

        return times

    stored = geometry.for_many_passes()
    return (product(stored, a, b), product(stored.T, b, a)), stored.mean_cost(a, b)
