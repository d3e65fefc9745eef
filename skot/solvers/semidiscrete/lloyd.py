"""K-means whose clusters have set or bounded sizes: each Lloyd step assigns the rows by exact transport."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skot._progress import steps
from skot._typing import Array
from skot.geometry import PointCloud
from skot.geometry.base import Geometry
from skot.solvers.linear.exact.bounded import Bounds
from skot.solvers.semidiscrete.partition import SiteCost, assign, without_forbidden_pairs
from skot.solvers.semidiscrete.sites import better_centres, choose_sites
from skot.solvers.semidiscrete.ties import round_to_assignment, separating_potentials, untied_potentials
from skot.solvers.semidiscrete.whole_rows import Rounded, Sample, assign_within, round_within


class Clustering(NamedTuple):
    centres: Array
    labels: Array
    potentials: Array
    inertia: float
    n_iter: int
    converged: bool
    n_strays: int
    excess: float  # the weight by which the clusters pass their bounds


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
            solution = assign_within(geometry, self.sample.masses, self.bounds, guess)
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
        limits = self.bounds if self.is_strict else Bounds(0 * self.bounds.lower, self.bounds.upper + np.inf)
        rounded = round_within(geometry, self.sample, limits, solution)
        labels, excess = rounded[:2]
        inertia = float(self.sample.weights @ geometry.pair_costs(self.sample.places, labels))
        potentials, n_strays = self._cells_for(cloud, geometry, rounded)
        return Clustering(cloud.Y, labels, potentials, inertia, n_iter, bool(converged), n_strays, excess)

    def _first_centres(self, seed: int) -> Array:
        """Those that are nearest to the most weight get the largest sizes."""
        points, masses = self.sample[:2]
        sizes = self.bounds.sharing(masses.sum())
        centres = choose_sites(points, masses, len(sizes), seed, self.cost)
        loads = np.bincount(assign(points, centres, np.zeros(len(sizes)), self.cost), masses, len(sizes))
        return centres[np.argsort(loads, kind="stable")][np.argsort(np.argsort(sizes, kind="stable"))]

    def _cells_for(self, cloud: PointCloud, geometry: Geometry, rounded: Rounded) -> tuple[Array, int]:
        """Return potentials whose cells hold the rows as labelled, and how many they miss."""
        places = self.sample.places
        labels, _, solution, has_pinned = rounded
        cells = np.empty(len(cloud.X), np.int64)
        cells[places] = labels
        # No cells can part equal rows, nor rows by their weight.
        if is_parted := has_pinned or (cells[places] != labels).any():
            cells = round_to_assignment(*solution.entries, self.sample.masses)
        untied = untied_potentials(geometry, solution.g, cells)
        if has_pinned or (is_parted and self.cost.is_squared):
            return untied, 0
        if not (strays := assign(cloud.X, cloud.Y, untied, self.cost) != cells).any():
            return untied, 0
        for potentials in separating_potentials(geometry, cells):
            if np.array_equal(assign(cloud.X, cloud.Y, potentials, self.cost), cells):
                return potentials, 0
        return untied, int(strays[places].sum())
