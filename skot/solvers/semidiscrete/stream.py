"""Cells for a stream of rows, by averaged SGD (Genevay, Cuturi, Peyré and Bach, 2016, Algorithm 2)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from skot._progress import steps
from skot._typing import Array
from skot.geometry.base import fold_weights
from skot.geometry.reg_unit import find_bulk, reg_unit
from skot.solvers.linear.dispatch import warn_if_short
from skot.solvers.linear.options import Options
from skot.solvers.linear.stochastic.gradient import costs_of, tiles
from skot.solvers.semidiscrete.ascent import adaptive_steps
from skot.solvers.semidiscrete.partition import Partition, SiteCost, measure, without_forbidden_pairs
from skot.solvers.semidiscrete.sample import solve_sample

# A stream starts from the exact cells of its first rows, if it has this many for each cell.
_MIN_START_ROWS, START_ROWS = 4, 64
_EVEN_DRAWS = 2**17  # the least number of quasi-random points
_RANDOM_DRAWS = 2**20  # the least number of random ones
_DRAWS_PER_CELL = 256
_DRAWS_PER_BATCH = 2**16


class Progress(TypedDict):
    """The cells so far, and all that is needed to go on."""

    potentials: Array  # the running mean of the iterates
    iterate: Array
    masses: Array
    cost: float
    epsilon: float
    n_iter: int
    n_rows: int
    weight: float  # of all those rows
    reaches: Array | None  # until a stream needs them
    bounds: Array


@dataclass(frozen=True)
class Cells:
    """Sites with positive capacities, and how to learn their potentials."""

    sites: Array
    capacities: Array
    options: Options
    step: float
    seed: int
    cost: SiteCost

    def resume(self, found: Partition, epsilon: float, rows: Array, weights: Array, n_rows: int) -> Progress:
        """Take cells as if learned from `n_rows` rows like these."""
        return Progress(
            potentials=found.potentials,
            iterate=found.potentials,
            masses=found.masses,
            cost=found.cost,
            epsilon=epsilon,
            n_iter=found.n_iter,
            n_rows=n_rows,
            weight=n_rows * float(weights.mean()),
            reaches=None,
            bounds=_box(rows),
        )

    def start(self, rows: Array, weights: Array) -> Progress:
        order = np.random.default_rng(self.seed).permutation(np.flatnonzero(weights))
        if len(order) >= _MIN_START_ROWS * len(self.sites):
            head, rest = np.split(order, [max(START_ROWS * len(self.sites), 1024)])
            state = self._solve(rows[head], weights[head])
            return self.advance(state, rows[rest], weights[rest]) if len(rest) else state
        guess = Partition(self._similar_potentials(rows, weights), self.capacities, 0.0, 0)
        epsilon = self.options.resolve_epsilon(lambda: self._spread(rows, weights))
        return self.advance(self.resume(guess, epsilon, rows, weights, 0), rows, weights)

    def advance(self, state: Progress, rows: Array, weights: Array) -> Progress:
        """Measure the cells on the rows, and then make one step for each, in random order."""
        geometry = without_forbidden_pairs(self.cost.cloud(rows, self.sites))
        masses, cost = self._measure(state, rows, weights)
        n_rows = state["n_rows"] + len(rows)
        weight = state["weight"] + float(weights.sum())
        order = np.random.default_rng([self.seed, n_rows]).permutation(np.flatnonzero(weights))
        counts = weights * (n_rows / weight)
        reaches = state["reaches"]
        reaches = self._first_reaches(rows, state) if reaches is None else reaches
        ascent = np.array([state["iterate"], state["potentials"], reaches])
        seen = float(state["n_rows"])
        epsilon = state["epsilon"]
        offsets = fold_weights(np.zeros(len(self.sites)), self.capacities, epsilon)
        for some in (order[tile] for tile in tiles(len(order), len(self.sites))):
            costs = costs_of(geometry, some)
            adaptive_steps(costs, counts[some], self.capacities, offsets, epsilon, self.step, seen, ascent)
            seen += counts[some].sum()
        kept = (state["weight"] / weight) ** 3  # The estimates forget as fast as the mean does.
        return Progress(
            potentials=ascent[1],
            iterate=ascent[0],
            masses=masses + kept * (state["masses"] - masses),
            cost=cost + kept * (state["cost"] - cost),
            epsilon=epsilon,
            n_iter=state["n_iter"] + 1,
            n_rows=n_rows,
            weight=weight,
            reaches=ascent[2],
            bounds=_box(rows, state["bounds"].T),
        )

    def from_draws(self, draw: Callable[[int], Array], total: int | None, evenly_spread: bool) -> Progress:
        """Learn from drawn points, and measure on as many fresh ones.

        Evenly spread points are solved for at once. Random ones must be more, so most are streamed.
        """
        m = len(self.sites)
        total = total or max(_EVEN_DRAWS if evenly_spread else _RANDOM_DRAWS, _DRAWS_PER_CELL * m)
        size = total if evenly_spread else min(total, max(_DRAWS_PER_BATCH, START_ROWS * m))
        first = state = self._solve(draw(size), np.ones(size))
        starts = range(size, total, size)
        for start in steps(starts, "batches", len(starts)):
            rows = draw(min(size, total - start))
            state = self.advance(state, rows, np.ones(len(rows)))
        candidates = [first, state][: 1 + bool(starts)]
        for candidate in candidates:
            measured = [self._measure(candidate, draw(size), np.ones(size)) for _ in (0, *starts)]
            masses, costs = zip(*measured, strict=True)
            candidate["masses"] = np.mean(masses, axis=0)
            candidate["cost"] = float(np.mean(costs))
        return min(candidates, key=lambda one: np.abs(one["masses"] - self.capacities).sum())

    def _first_reaches(self, rows: Array, state: Progress) -> Array:
        """Guess low, from the gaps between near sites: a short reach grows, while a long one does harm."""
        if len(self.sites) == 1:
            return np.ones(1)
        nearest = without_forbidden_pairs(self.cost.cloud(self.sites, self.sites)).nearest(2)
        gaps = np.diff(nearest.costs.reshape(-1, 2))[:, 0]
        gaps[gaps <= 0] = gaps.max() or 1.0  # A metric may see no gap between two sites.
        h = fold_weights(state["potentials"], self.capacities, state["epsilon"])
        arcs = self.cost.cloud(rows, self.sites).cheapest(h, 2)
        margins = np.diff((arcs.costs - h[arcs.columns]).reshape(-1, 2))
        return np.maximum(np.minimum(gaps / np.median(gaps), 1) * np.quantile(margins, 0.15), 1e-6 * gaps)

    def _solve(self, rows: Array, weights: Array) -> Progress:
        a = weights / weights.sum()
        transport, found = solve_sample(self.cost.cloud(rows, self.sites), a, self.capacities, self.options)
        warn_if_short(transport, self.options)
        return self.resume(found, transport.epsilon, rows, weights, len(rows))

    def _measure(self, state: Progress, rows: Array, weights: Array) -> tuple[Array, float]:
        a = weights / weights.sum()
        return measure(rows, a, self.sites, self.capacities, state["potentials"], state["epsilon"], self.cost)

    def _spread(self, rows: Array, weights: Array) -> float:
        """Return the cost's spread. Where the rows are too few to show it, the sites stand in for them."""
        sites, b = self.sites, self.capacities
        a = weights / weights.sum()
        cloud = self.cost.cloud(rows, sites)
        spread = find_bulk(cloud, a, b).spread or find_bulk(self.cost.cloud(sites, sites), b, b).spread
        return spread or reg_unit(cloud, a, b)

    def _similar_potentials(self, rows: Array, weights: Array) -> Array:
        """Return the potentials of the sites' Voronoi cells, once they are moved and scaled onto the rows."""
        if not self.cost.is_squared:
            return np.zeros(len(self.sites))
        centre = np.average(rows, axis=0, weights=weights)
        squares = np.sum((self.sites - self.capacities @ self.sites) ** 2, axis=1)
        variance = np.average(np.sum((rows - centre) ** 2, axis=1), weights=weights)
        scale = np.sqrt(variance / (self.capacities @ squares or 1.0)) or 1.0
        return np.sum((self.sites - centre) ** 2, axis=1) - scale * squares


def _box(*samples: Array) -> Array:
    rows = np.vstack(samples, dtype=np.float64)
    return np.column_stack([rows.min(axis=0), rows.max(axis=0)])
