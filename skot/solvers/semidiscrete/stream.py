"""Cells for a stream of rows, by averaged SGD (Genevay, Cuturi, Peyré and Bach, 2016, Algorithm 2)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from skot._progress import steps
from skot._typing import Array
from skot.geometry import PointCloud
from skot.geometry.spread import squared_euclidean_spread
from skot.solvers.dispatch import warn_if_short
from skot.solvers.options import Options
from skot.solvers.semidiscrete.partition import Partition, measure
from skot.solvers.semidiscrete.sample import solve_sample
from skot.solvers.stochastic.gradient import ascend

# A stream starts from the exact cells of its first rows, if it has this many for each cell.
_MIN_START_ROWS, START_ROWS = 4, 64
_EVEN_DRAWS, _RANDOM_DRAWS, _DRAWS_PER_CELL, _DRAWS_PER_BATCH = 2**17, 2**20, 256, 2**16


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
    spread: float  # of the cost, as they show it
    bounds: Array


@dataclass(frozen=True)
class Cells:
    """Sites with positive capacities, and how to learn their potentials."""

    sites: Array
    capacities: Array
    options: Options
    step: float
    seed: int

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
            spread=self._spread(rows, weights),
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
        masses, cost = self._measure(state, rows, weights)
        n_rows, weight = state["n_rows"] + len(rows), state["weight"] + float(weights.sum())
        spread, epsilon = state["spread"], state["epsilon"]
        if len(rows) > 1:
            spread += len(rows) / n_rows * (self._spread(rows, weights) - spread)
        order = np.random.default_rng([self.seed, n_rows]).permutation(np.flatnonzero(weights))
        iterate, mean = state["iterate"].copy(), state["potentials"].copy()
        step = self.step * (spread + epsilon * len(self.sites) / 4)
        cloud, counts = PointCloud(rows, self.sites), weights[order] * (n_rows / weight)
        ascend(cloud, order, counts, self.capacities, epsilon, step, float(state["n_rows"]), iterate, mean)
        kept = (state["weight"] / weight) ** 3  # The estimates forget as fast as the mean does.
        return Progress(
            potentials=mean,
            iterate=iterate,
            masses=masses + kept * (state["masses"] - masses),
            cost=cost + kept * (state["cost"] - cost),
            epsilon=epsilon,
            n_iter=state["n_iter"] + 1,
            n_rows=n_rows,
            weight=weight,
            spread=spread,
            bounds=_box(rows, state["bounds"].T),
        )

    def from_draws(self, draw: Callable[[int], Array], total: int | None, evenly_spread: bool) -> Progress:
        """Learn from drawn points, and measure on as many fresh ones.

        Evenly spread points are solved for at once. Random ones must be more, so most are streamed.
        """
        m = len(self.sites)
        total = total or max(_EVEN_DRAWS if evenly_spread else _RANDOM_DRAWS, _DRAWS_PER_CELL * m)
        size = total if evenly_spread else min(total, max(_DRAWS_PER_BATCH, START_ROWS * m))
        state, starts = self._solve(draw(size), np.ones(size)), range(size, total, size)
        for start in steps(starts, "batches", len(starts)):
            rows = draw(min(size, total - start))
            state = self.advance(state, rows, np.ones(len(rows)))
        masses, costs = zip(
            *(self._measure(state, draw(size), np.ones(size)) for _ in (0, *starts)), strict=True
        )
        return {**state, "masses": np.mean(masses, axis=0), "cost": float(np.mean(costs))}

    def _solve(self, rows: Array, weights: Array) -> Progress:
        transport, found = solve_sample(
            rows, weights / weights.sum(), self.sites, self.capacities, self.options
        )
        warn_if_short(transport, self.options, stacklevel=4)
        return self.resume(found, transport.epsilon, rows, weights, len(rows))

    def _measure(self, state: Progress, rows: Array, weights: Array) -> tuple[Array, float]:
        return measure(
            rows, weights / weights.sum(), self.sites, self.capacities, state["potentials"], state["epsilon"]
        )

    def _spread(self, rows: Array, weights: Array) -> float:
        """Return the cost's spread. Where the rows are too few to show it, the sites stand in for them."""
        sites, b = self.sites, self.capacities
        own = squared_euclidean_spread(sites, sites, b, b)
        return squared_euclidean_spread(rows, sites, weights / weights.sum(), b) or own or 1.0

    def _similar_potentials(self, rows: Array, weights: Array) -> Array:
        """Return the potentials of the sites' Voronoi cells, once they are moved and scaled onto the rows."""
        centre = np.average(rows, axis=0, weights=weights)
        squares = np.sum((self.sites - self.capacities @ self.sites) ** 2, axis=1)
        variance = np.average(np.sum((rows - centre) ** 2, axis=1), weights=weights)
        scale = np.sqrt(variance / (self.capacities @ squares or 1.0)) or 1.0
        return np.sum((self.sites - centre) ** 2, axis=1) - scale * squares


def _box(*samples: Array) -> Array:
    rows = np.vstack(samples, dtype=np.float64)
    return np.column_stack([rows.min(axis=0), rows.max(axis=0)])
