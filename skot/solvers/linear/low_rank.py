"""`solve_low_rank` and its result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.cluster import kmeans_plusplus

from skot._memory import require_room
from skot._scaling import safe_unit
from skot._storage import Versioned
from skot._typing import Array, ArrayLike
from skot._validation import check_count, check_number, check_values, draw_seed
from skot.backends import Formula
from skot.geometry import Grid, PointCloud
from skot.geometry.base import EVERYTHING, Geometry
from skot.geometry.spread import centred_clouds, sample_by_weight
from skot.numerics.stopping import warn_unless_converged
from skot.solvers.linear.problem import Problem, cost_spread, make_problem

_LANDMARKS = 32  # targets by which the sources are first clustered
_BLEND = 0.1  # the share of each source that starts evenly spread over the hubs
# No entry falls below this share of its row, from where it can come back.
_FLOOR = 1e-12
_FIRST_STEP = 3.0  # of mirror descent, over the cost's spread
_LONGEST_STEP = 100.0
_PATIENCE = 10  # steps over which the gain is compared with tol
_MAX_SCALINGS, _SCALING_TOL = 50, 1e-5


@dataclass(repr=False, eq=False)
class LowRankTransport(Versioned):
    """A plan `P = Q diag(1 / hub_masses) Rᵀ` that routes all mass through a few hubs, from `solve_low_rank`.

    Attributes
    ----------
    cost : float
        `<C, P>`.
    Q : ndarray of shape (n, rank)
    R : ndarray of shape (m, rank)
        What each source sends to each hub, and each target gets from it. Their row sums are `a` and `b`.
    hub_masses : ndarray of shape (rank,)
        The column sums of both.
    converged : bool
        Whether the descent came to rest. The marginals hold either way.
    n_iter : int

    Examples
    --------
    >>> from skot import solve_low_rank
    >>> solve_low_rank([[0, 1], [1, 0]], rank=1).plan()
    array([[0.25, 0.25],
           [0.25, 0.25]])
    """

    cost: float
    Q: Array
    R: Array
    hub_masses: Array
    converged: bool
    n_iter: int

    def __repr__(self) -> str:
        rank = len(self.hub_masses)
        return f"LowRankTransport(rank={rank}, cost={self.cost:.6g}, converged={self.converged})"

    def plan(self) -> Array:
        """Build the plan."""
        require_room("A plan", (len(self.Q), len(self.R)), 8, "apply and apply_transpose do without it.")
        return self.Q / self.hub_masses @ self.R.T

    def apply(self, V: ArrayLike) -> Array:
        """Return `P @ V` for V of shape (m,) or (m, k), without building P."""
        return self.Q / self.hub_masses @ (self.R.T @ check_values(V, "V", len(self.R)))

    def apply_transpose(self, U: ArrayLike) -> Array:
        """Return `P.T @ U` for U of shape (n,) or (n, k), without building P."""
        return self.R / self.hub_masses @ (self.Q.T @ check_values(U, "U", len(self.Q)))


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
    rank = min(check_count(rank, "rank"), int(np.sum(problem.a > 0)), int(np.sum(problem.b > 0)))
    masses = problem.a / total, problem.b / total
    tol = check_number(tol, "tol", positive=True)
    require_room("The factors", (sum(geometry.sizes), rank), 64, "Lower rank.")
    spread = cost_spread(geometry, problem)
    products, mean = _centred_products(geometry, *masses)
    shares = _first_shares(Problem(geometry, *masses), rank, draw_seed(random_state))
    current = _Point.at(shares, masses, products)
    step = _FIRST_STEP
    costs = [np.inf] * _PATIENCE + [current.cost]
    n_iter = 0
    limit = check_count(max_iter, "max_iter")
    while (gain := (costs[-1 - _PATIENCE] - costs[-1]) / spread) > tol and n_iter < limit:
        trial = _Point.at(current.stepped(step / spread), masses, products)
        n_iter = n_iter + 1
        step = min(1.5 * step, _LONGEST_STEP) if trial.cost <= current.cost else step / 3
        current = trial if trial.cost <= current.cost else current
        costs.append(current.cost)
    converged = warn_unless_converged("The low-rank descent", gain, tol, n_iter, "Raise max_iter or tol.")
    Q, R = (total * side[:, None] * share for side, share in zip(masses, current.shares, strict=True))
    return LowRankTransport(float(total * (mean + current.cost)), Q, R, total * current.g, converged, n_iter)


_Products = tuple[Callable[[Array], Array], Callable[[Array], Array]]


def _centred_products(geometry: Geometry, a: Array, b: Array) -> tuple[_Products, float]:
    """Return products with the cost less its row and column means, and with its transpose; and its mean."""
    if isinstance(geometry, PointCloud) and geometry.formula == Formula.SQEUCLIDEAN:
        x, y, gap = centred_clouds(geometry.X, geometry.Y, a, b)
        mean = np.sum(gap**2) + np.sum(a @ x**2) + np.sum(b @ y**2)
        return (lambda V: x @ (-2 * y.T @ V), lambda U: y @ (-2 * x.T @ U)), mean

    def product(cost: Geometry, own: Array, other: Array) -> Callable[[Array], Array]:
        def times(values: Array) -> Array:
            values = values - np.outer(other, values.sum(axis=0))
            found = np.vstack(cost.map_tiles(lambda rows: (cost.block(rows) @ values, 0))[0])
            return found - own @ found

        return times

    stored = geometry.for_many_passes()
    return (product(stored, a, b), product(stored.T, b, a)), stored.mean_cost(a, b)


def _first_shares(problem: Problem, rank: int, seed: int) -> list[Array]:
    """Cluster the sources by their costs to a few targets. The targets start undecided."""
    columns, weights = sample_by_weight(problem.b, _LANDMARKS)
    profiles = problem.geometry.take(EVERYTHING, columns).matrix()
    profiles = (profiles - (profiles @ weights)[:, None]) * np.sqrt(weights)
    profiles -= problem.a @ profiles
    profiles /= safe_unit(profiles)
    seeds = kmeans_plusplus(profiles, rank, sample_weight=problem.a, random_state=seed)[0]
    nearest = PointCloud(profiles, seeds).nearest(1).columns
    shares = (1 - _BLEND) * np.eye(rank)[nearest] + _BLEND / rank
    return [shares, np.tile(problem.a @ shares, (len(problem.b), 1))]


@dataclass(frozen=True)
class _Point:
    """Each point's shares in the hubs, and what each hub's other side would cost it."""

    shares: list[Array]
    g: Array
    prices: list[Array]
    hub_costs: Array
    cost: float

    @staticmethod
    def at(shares: list[Array], masses: tuple[Array, Array], products: _Products) -> "_Point":
        shares, g = _balanced(shares, masses)
        Q, R = (side[:, None] * share for side, share in zip(masses, shares, strict=True))
        prices = [products[0](R / g), products[1](Q / g)]
        hub_costs = np.sum(Q * prices[0], axis=0) / g
        return _Point(shares, g, prices, hub_costs, float(hub_costs @ g))

    def stepped(self, step: float) -> list[Array]:
        """The gradient in g is minus the hubs' costs, and is shared between the two sides."""
        gains = [step * (self.hub_costs / 2 - price) for price in self.prices]
        factors = [np.exp(gain - gain.max(axis=1, keepdims=True)) for gain in gains]
        return list(map(np.multiply, self.shares, factors))


def _balanced(shares: list[Array], masses: tuple[Array, Array]) -> tuple[list[Array], Array]:
    """Project in KL onto rows that sum to 1 and hubs that send what they get; then round off the rest."""
    left, right = (np.maximum(one / one.sum(axis=1, keepdims=True), _FLOOR) for one in shares)
    for _ in range(_MAX_SCALINGS):
        got, sent = masses[0] @ left, masses[1] @ right
        if np.abs(got - sent).sum() < _SCALING_TOL:
            break
        # A Newton step on the hubs' log-scales. Its ridge keeps each within a few units.
        diagonal = np.diag(got + sent + np.abs(got - sent) / 2 + 1e-12)
        hessian = diagonal - left.T * masses[0] @ left - right.T * masses[1] @ right
        scales = np.exp(np.linalg.solve(hessian, sent - got))
        left = left * scales / (left @ scales)[:, None]
        right = right / scales / (right @ (1 / scales))[:, None]
    g = masses[0] @ left
    right *= np.minimum(g / (masses[1] @ right), 1)
    lacking = np.maximum(g - masses[1] @ right, 0) + 1e-300
    return [left, right + np.outer(np.maximum(1 - right.sum(axis=1), 0), lacking / lacking.sum())], g
