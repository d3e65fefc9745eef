"""K-means whose clusters have set or bounded sizes: each Lloyd step assigns the rows by exact transport."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from skot._progress import steps
from skot._typing import Array
from skot.geometry import PointCloud
from skot.geometry.base import Geometry
from skot.measures.distinct import first_of_each, merge_equal_rows
from skot.solvers.linear.exact.aggregation import solve_by_aggregation
from skot.solvers.linear.exact.bounded import Bounds
from skot.solvers.linear.exact.plans import north_west_corner
from skot.solvers.linear.problem import Problem, Solution
from skot.solvers.semidiscrete.partition import SiteCost, assign, without_forbidden_pairs
from skot.solvers.semidiscrete.sites import better_centres, choose_sites
from skot.solvers.semidiscrete.ties import round_to_assignment, separating_potentials, untied_potentials

_TOL = 1e-9
_MAX_NARROWINGS = 30
_ROUNDING = 1e-12


class Clustering(NamedTuple):
    centres: Array
    labels: Array
    potentials: Array
    inertia: float
    n_iter: int
    converged: bool
    n_strays: int
    excess: float  # the weight by which the clusters pass their bounds


class Sample(NamedTuple):
    """Rows with positive weights, of which the equal ones are merged into one point."""

    points: Array
    masses: Array
    places: Array  # each row's point
    weights: Array  # each row's

    @classmethod
    def of(cls, rows: Array, weights: Array) -> Self:
        """Sort the points, so that weights act as repeats. If none stands out, keep the rows' order."""
        points, _, places = merge_equal_rows(rows, weights)
        masses = np.bincount(places, weights)
        if np.ptp(masses):
            return cls(points, masses, places, weights)
        order = np.argsort(first_of_each(places, weights))
        return cls(points[order], masses, np.argsort(order)[places], weights)

    def labels_under(self, solution: Solution) -> Array:
        """Give each row one cluster. Where the plan splits a point, its rows go different ways."""
        flows, points, clusters = solution.entries
        labels = round_to_assignment(flows, points, clusters, self.masses)[self.places]
        split = np.flatnonzero(np.bincount(points) > 1)
        if len(self.places) == len(self.points) or not len(split):
            return labels
        parts = []
        for point in split:
            rows, arcs = np.flatnonzero(self.places == point), np.flatnonzero(points == point)
            i, j, shares = north_west_corner(self.weights[rows], flows[arcs])
            parts.append((shares[shares > 0], rows[i[shares > 0]], clusters[arcs[j[shares > 0]]]))
        shares, rows, clusters = map(np.concatenate, zip(*parts, strict=True))
        labels[rows] = round_to_assignment(shares, rows, clusters, self.weights)[rows]
        return labels


def whole_sizes(shares: Array, total: int) -> Array:
    """Round shares of the total down, and give what is left to the largest remainders."""
    exact = shares * total
    sizes = np.floor(exact + 1e-9).astype(np.int64)
    sizes[np.argsort(sizes - exact, kind="stable")[: total - sizes.sum()]] += 1
    return sizes


@dataclass(frozen=True)
class BalancedLloyd:
    sample: Sample
    cost: SiteCost
    bounds: Bounds  # equal, for set sizes
    is_strict: bool  # whether whole rows must keep to the bounds, and not only the plan, which may split them
    max_iter: int
    tol: float

    def run(self, centres: Array | None, seed: int) -> Clustering:
        """Alternate assigning the rows with moving the centres, until the inertia falls by under `tol`."""
        points = self.sample.points
        centres = self._first_centres(seed) if centres is None else centres
        cloud = self.cost.cloud(points, centres)
        guess = None
        inertia = np.inf
        n_iter = 0
        for _ in steps(range(self.max_iter), "Lloyd steps", self.max_iter):
            cloud = cloud.between(points, centres)
            geometry = without_forbidden_pairs(cloud)
            solution = self._assign(geometry, self.bounds, guess)
            previous = inertia
            inertia = solution.cost
            n_iter = n_iter + 1
            flows, rows, columns = solution.entries
            centres = better_centres(cloud, sparse.csr_array((flows, (columns, rows)), cloud.sizes[::-1]))
            guess = solution.g
            if self.cost.is_squared and np.array_equal(*self.bounds):
                # With these potentials, each new centroid has the power that it had under its old site.
                guess = guess - np.sum((centres - cloud.Y) ** 2, axis=1)
            if converged := previous - inertia <= self.tol * abs(inertia) or (centres == cloud.Y).all():
                break
        solution, labels, excess = self._whole_rows(geometry, solution)
        inertia = float(self.sample.weights @ geometry.pair_costs(self.sample.places, labels))
        potentials, n_strays = self._cells_for(cloud, geometry, solution, labels)
        return Clustering(cloud.Y, labels, potentials, inertia, n_iter, bool(converged), n_strays, excess)

    def _first_centres(self, seed: int) -> Array:
        """Those that are nearest to the most weight get the largest sizes."""
        points, masses = self.sample[:2]
        sizes = self.bounds.sharing(masses.sum())
        centres = choose_sites(points, masses, len(sizes), seed, self.cost)
        loads = np.bincount(assign(points, centres, np.zeros(len(sizes)), self.cost), masses, len(sizes))
        return centres[np.argsort(loads, kind="stable")][np.argsort(np.argsort(sizes, kind="stable"))]

    def _assign(self, geometry: Geometry, bounds: Bounds, guess: Array | None) -> Solution:
        total = self.sample.masses.sum()
        problem = Problem(geometry, self.sample.masses, bounds.sharing(total))
        return solve_by_aggregation(problem, _TOL, guess, bounds if bounds.allow(total) else None)

    def _whole_rows(self, geometry: Geometry, solution: Solution) -> tuple[Solution, Array, float]:
        """Round the plan. Where that passes a bound, narrow it and assign the rows again."""
        weights = self.sample.weights
        lower, upper = self.bounds
        tried = []
        for attempt in range(1, _MAX_NARROWINGS):
            labels = self.sample.labels_under(solution)
            loads = np.bincount(labels, weights, len(lower))
            misses = (loads - np.clip(loads, *self.bounds)) * self.is_strict
            misses[np.abs(misses) <= _ROUNDING * weights.sum()] = 0
            tried.append((solution, labels, float(np.abs(misses).sum())))
            # Ever longer steps soon make room for a whole row.
            upper = np.maximum(upper - attempt * np.maximum(misses, 0), (lower + upper) / 2)
            lower = np.minimum(lower - attempt * np.minimum(misses, 0), (lower + upper) / 2)
            if not misses.any() or not Bounds(lower, upper).allow(weights.sum()):
                break
            solution = self._assign(geometry, Bounds(lower, upper), solution.g)
        return min(tried, key=lambda one: one[2])

    def _cells_for(
        self, cloud: PointCloud, geometry: Geometry, solution: Solution, labels: Array
    ) -> tuple[Array, int]:
        """Return potentials whose cells hold the rows as labelled, and how many they miss."""
        places = self.sample.places
        cells = np.empty(len(cloud.X), np.int64)
        cells[places] = labels
        if is_parted := (cells[places] != labels).any():  # No cells can part equal rows.
            cells = round_to_assignment(*solution.entries, self.sample.masses)
        untied = untied_potentials(geometry, solution.g, cells)
        if is_parted or not (strays := assign(cloud.X, cloud.Y, untied, self.cost) != cells).any():
            return untied, 0
        for potentials in separating_potentials(geometry, cells):
            if np.array_equal(assign(cloud.X, cloud.Y, potentials, self.cost), cells):
                return potentials, 0
        return untied, int(strays[places].sum())
