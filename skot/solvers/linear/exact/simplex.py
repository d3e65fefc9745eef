"""Exact balanced and partial transport: a network simplex on few arcs, with all the others priced.

This is the big-M method: artificial arcs through the root carry, at a cost M, any mass that the listed arcs
cannot. M starts moderate and rises only while they have flow, so that huge costs do not reach the potentials
and drown their digits.
"""

import math
import sys
from functools import cached_property

import numpy as np

from skot._arrays import GOLDEN_STEP
from skot._progress import tick
from skot._typing import Array
from skot.geometry.base import Arcs, hide_massless
from skot.solvers.linear.exact import pricing
from skot.solvers.linear.exact.patches import Patches, make_patches, run_patched_pivots
from skot.solvers.linear.exact.plans import exact_solution, north_west_corner
from skot.solvers.linear.exact.pricing import NOISE, Shortlist
from skot.solvers.linear.exact.tree import (
    NODE,
    Burst,
    refresh_potentials,
    run_pivots,
    star,
    tree_arcs,
)
from skot.solvers.linear.problem import Problem, Solution

_FIRST_BIG_M = 1000.0  # in usual gaps between good arcs
_BIG_M_GROWTH = 32.0
# Flows up to this share of the mass are rounding.
_ROUNDING = 1e-14
# Rounds without progress after which the margin for rounding widens, in case noise keeps the pivots going.
_PATIENT_ROUNDS = 200
# Patches serve trees of this many nodes, in which a pivot shifts this many.
_MIN_PATCHED_NODES, _PATCHED_SHIFT = 10_000, 500
_MIN_MIXED_ARCS, _RUN_ARCS = 20_000, 128
_RESOLUTION = 1e-8  # the share of the mean cost that rounding may hide


def solve_simplex(problem: Problem, guess: Array, tol: float, max_iter: int | None) -> Solution:
    start = pricing.shortlist(problem, guess)
    network = _Network(problem, start, max_iter or math.inf)
    largest_cost = None
    while optimal := network.optimise():
        f, g = network.potentials()
        violated = None if start.is_complete else pricing.violated_arcs(problem, f, g, network.floor)
        if violated is not None and len(violated.rows):
            network.add(violated)
            network.note_progress()
            continue
        if network.artificial_flow() <= _ROUNDING * network.total:
            break
        # No path costs more than this bound, so mass that still pays a higher M has no path.
        largest_cost = problem.geometry.cost_ceiling() if largest_cost is None else largest_cost
        if network.big_m > len(network.base) * largest_cost + np.abs(network.base).max():
            if network.artificial_flow() > tol * network.total:
                raise problem.infeasible()
            break
        network.raise_big_m()
    if optimal and guess.any() and network.floor > _RESOLUTION * network.mean_cost():
        # A wild guess made the potentials too large to tell the arcs apart.
        return solve_simplex(problem, np.zeros_like(guess), tol, max_iter)
    return network.solution(optimal)


class _Network:
    """The tree and its arcs. A partial problem gets a last source and a last sink for the mass that stays."""

    def __init__(self, problem: Problem, start: Shortlist, max_pivots: float) -> None:
        self.problem = problem
        self.max_pivots = max_pivots
        self.n_pivots = 0
        self.last_burst = Burst(0, 0, False, 0)
        arcs, f, g, _ = start
        a, b = problem.a, problem.b
        n, m = problem.geometry.sizes
        self.big_m = _first_big_m(problem, start)
        if problem.moved is not None:
            rows, columns = np.flatnonzero(a), np.flatnonzero(b)
            stay = Arcs(rows, np.full_like(rows, m), np.zeros(len(rows)))
            lack = Arcs(np.full_like(columns, n), columns, np.zeros(len(columns)))
            arcs = pricing.join(arcs, stay, lack)
            a, b = np.append(a, b.sum() - problem.moved), np.append(b, a.sum() - problem.moved)
            f, g = np.append(f, -g.max()), np.append(g, -f.max())
        self.n = len(a)
        self.root = len(a) + len(b)
        self.total = a.sum()
        masses, self.base = np.concatenate([a, b]), np.concatenate([f, g])
        self.tree = star(self.n, masses, self.base + self.big_m)
        refresh_potentials(self.tree, -self.big_m)
        # The arcs to and from the root come first.
        self.active = np.flatnonzero(masses).astype(NODE)
        self.tails = np.where(self.active < self.n, self.active, NODE(self.root))
        self.heads = np.where(self.active < self.n, NODE(self.root), self.active)
        self.costs = self.tree.cost[self.active]
        self.floor = 0.0
        self.objective = math.inf
        self.n_stalls = 0
        self.add(arcs)

    def add(self, arcs: Arcs) -> None:
        if len(arcs.rows) >= _MIN_MIXED_ARCS:
            # Searching one region at length makes many small pivots. Short runs still stay in the cache.
            runs = np.argsort(np.arange(len(arcs.rows) // _RUN_ARCS + 1) * GOLDEN_STEP % 1)
            order = (runs[:, None] * _RUN_ARCS + np.arange(_RUN_ARCS)).ravel()
            arcs = arcs.subset(order[order < len(arcs.rows)])
        self.tails = np.concatenate([self.tails, arcs.rows.astype(NODE)])
        self.heads = np.concatenate([self.heads, (arcs.columns + self.n).astype(NODE)])
        self.costs = np.concatenate([self.costs, arcs.costs])

    def _refresh(self) -> None:
        """Recompute the potentials, centred so that they keep the most digits."""
        tree = self.tree
        centre = pricing.rough_median(tree.potential[self.active])
        refresh_potentials(tree, tree.potential[self.root] - centre)
        widening = 2.0 ** max(self.n_stalls - _PATIENT_ROUNDS, 0)
        size = pricing.rough_median(np.abs(tree.potential[self.active])) + self.big_m / _FIRST_BIG_M
        self.floor = widening * NOISE * size

    def note_progress(self) -> None:
        objective = float(self.tree.flow @ self.tree.cost)
        self.n_stalls = self.n_stalls + (objective >= self.objective)
        self.objective = objective

    def optimise(self) -> bool:
        """Pivot until fresh potentials show no listed arc that improves. Return False at `max_pivots`."""
        self._refresh()
        while self.n_pivots < self.max_pivots:
            burst = self._pivot()
            if not burst.n_pivots:
                return True
            if burst.is_optimal:
                self.note_progress()
            self.n_pivots += burst.n_pivots
            tick()
            self._refresh()
        return False

    def _pivot(self) -> Burst:
        """Run one burst, which is short enough for Ctrl-C. Patches pay where the last one shifted much."""
        last = self.last_burst
        limit = int(min(self.max_pivots - self.n_pivots, sys.maxsize))
        arguments = (self.tails, self.heads, self.costs), NOISE, self.floor, limit, last.next_arc
        if self.root >= _MIN_PATCHED_NODES and last.n_shifted > _PATCHED_SHIFT * last.n_pivots:
            burst = Burst(*run_patched_pivots(self.tree, self._patches, *arguments))
        else:
            burst = Burst(*run_pivots(self.tree, *arguments))
        self.last_burst = burst if burst.n_pivots else last
        return burst

    @cached_property
    def _patches(self) -> Patches:
        return make_patches(self.root + 1)

    def potentials(self) -> tuple[Array, Array]:
        n, m = self.problem.geometry.sizes
        potential = self.tree.potential
        return potential[:n].copy(), -potential[self.n : self.n + m]

    def _at_root(self) -> Array:
        return self.tree.parent[: self.root] == self.root

    def artificial_flow(self) -> float:
        return float(self.tree.flow[: self.root] @ self._at_root())

    def mean_cost(self) -> float:
        arcs, flows = tree_arcs(self.tree)
        return float(flows @ np.abs(arcs.costs)) / self.total

    def raise_big_m(self) -> None:
        self.big_m *= _BIG_M_GROWTH
        self.costs[: len(self.active)] = self.base[self.active] + self.big_m
        np.copyto(self.tree.cost[: self.root], self.base + self.big_m, where=self._at_root())

    def _entries(self, optimal: bool) -> tuple[Arcs, Array]:
        """Return the plan's arcs and flows. If cut short, what is left goes by the north-west corner."""
        tree = self.tree
        at_root = self._at_root()
        n, m = self.problem.geometry.sizes
        arcs, flows = tree_arcs(tree)
        if not optimal and self.artificial_flow() > _ROUNDING * self.total:
            artificial_flow = tree.flow[: self.root] * at_root
            rows, columns, extra = north_west_corner(artificial_flow[: self.n], artificial_flow[self.n :])
            costs = self.problem.geometry.pair_costs(np.minimum(rows, n - 1), np.minimum(columns, m - 1))
            arcs = pricing.join(arcs, Arcs(rows, columns, costs))
            flows = np.concatenate([flows, extra])
        real = (arcs.rows < n) & (arcs.columns < m) & (arcs.costs < np.inf)
        return arcs.subset(real), flows[real]

    def solution(self, optimal: bool) -> Solution:
        problem = self.problem
        f, g = self.potentials()
        if not optimal:
            f = np.minimum(f, problem.geometry.c_transform(hide_massless(g, problem.b)))
        arcs, flows = self._entries(optimal)
        f, g = pricing.complete_potentials(problem, f, g)
        return exact_solution(problem, arcs, flows, f, g, max(self.n_pivots, 1), optimal)


def _first_big_m(problem: Problem, start: Shortlist) -> float:
    """Return an M well above the usual gap between good arcs, unless only prohibitive costs show a gap."""
    arcs, f, g, _ = start
    rows, columns, costs = arcs.subset(np.arange(0, len(arcs.costs), len(arcs.costs) // 1000 * 2 + 1))
    gaps = costs - f[rows] - g[columns]
    size = np.abs(f).max() + np.abs(g).max()
    gaps = gaps[gaps > NOISE * size]
    usual = pricing.rough_median(gaps) if len(gaps) else size or problem.geometry.cost_ceiling() or 1.0
    return _FIRST_BIG_M * min(usual, size or 1.0)
