"""Exact transport to columns whose masses need only lie between bounds.

For the simplex, each column is split into the mass that it must take and the mass that it may take. One more
row fills, at no cost, whatever is left of the second kind.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skot._memory import require_room, working_memory
from skot._typing import Array
from skot.geometry import CostMatrix
from skot.geometry.base import Arcs
from skot.solvers.linear.exact.driver import solve_exact
from skot.solvers.linear.exact.few_columns import shortest_chains
from skot.solvers.linear.exact.plans import exact_solution
from skot.solvers.linear.problem import Problem, Solution

_PAIR_BYTES = 24  # that either method holds for each row and column
_MAX_CHAINED_COLUMNS = 300
_MAX_CHAINED_ROWS = 3000  # for each column


class Bounds(NamedTuple):
    """A column's potential is above 0 only at its lower bound, and below 0 only at its upper one."""

    lower: Array
    upper: Array

    def allow(self, total: float) -> bool:
        """Tell whether the columns have any choice in sharing this mass."""
        return bool(self.lower.sum() < total < self.upper.sum())

    def sharing(self, total: float) -> Array:
        """Return masses with this total: each as far along its range as the others, if that can be."""
        room = self.upper - self.lower
        masses = self.lower + room * np.clip((total - self.lower.sum()) / (room.sum() or 1.0), 0, 1)
        return masses * (total / masses.sum())

    def wanted(self, g: Array, masses: Array) -> Array:
        """Return the masses nearest to these for which the potentials would be optimal."""
        return np.where(g > 0, self.lower, np.where(g < 0, self.upper, np.clip(masses, *self)))


def require_room_for_bounds(n: int, m: int) -> None:
    require_room(
        "Bounds need a table of costs, and one", (n, m), _PAIR_BYTES, "Use fewer clusters, or set sizes."
    )


def solve_by_chains(problem: Problem, bounds: Bounds, guess: Array | None) -> Solution | None:
    """Return None unless the columns are few and short, so that chains are quicker than the simplex."""
    n, m = problem.geometry.sizes
    if m > _MAX_CHAINED_COLUMNS or n > _MAX_CHAINED_ROWS * m or _PAIR_BYTES * n * m > working_memory():
        return None
    costs = problem.geometry.matrix()
    plan, g, n_chains = shortest_chains(costs, problem.a, *bounds, np.zeros(m) if guess is None else guess)
    if n_chains < 0:
        return None
    rows, columns = np.divmod(np.flatnonzero(plan > 0), m)
    flows, arcs = plan[rows, columns], Arcs(rows, columns, costs[rows, columns])
    f = np.zeros(n)
    f[rows] = arcs.costs - g[columns]
    return exact_solution(
        replace(problem, b=np.bincount(columns, flows, m)), arcs, flows, f, g, n_chains, True
    )


def solve_bounded(problem: Problem, bounds: Bounds, tol: float, guess: Array) -> Solution:
    """The problem's own `b` has no say. The bounds must `allow` the mass of its rows."""
    n, m = problem.geometry.sizes
    require_room_for_bounds(n, m)
    costs = np.zeros((n + 1, 2 * m))
    costs[:n, :m] = costs[:n, m:] = problem.geometry.matrix()
    costs[n, :m] = np.inf
    a = np.append(problem.a, bounds.upper.sum() - problem.a.sum())
    b = np.append(bounds.lower, bounds.upper - bounds.lower)
    found = solve_exact(Problem(CostMatrix(costs), a, b), tol, None, np.append(guess, np.minimum(guess, 0)))
    g = np.where(b > 0, found.g + found.f[n], -np.inf).reshape(2, m).max(axis=0)
    flows, rows, columns = found.entries
    plan = sparse.csr_array((flows, (rows, columns % m)), shape=(n + 1, m))[:n].tocoo()
    arcs = Arcs(plan.row, plan.col, costs[plan.row, plan.col])
    reached = replace(problem, b=np.bincount(plan.col, plan.data, m))
    return exact_solution(reached, arcs, plan.data, found.f[:n] - found.f[n], g, found.n_iter, found.optimal)
