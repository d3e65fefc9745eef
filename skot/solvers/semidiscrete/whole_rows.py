"""From a plan, which may split a row among clusters, to labels whose weights keep to the bounds."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from skot._typing import Array
from skot.geometry.base import Geometry
from skot.measures.distinct import first_of_each, merge_equal_rows
from skot.solvers.linear.exact.aggregation import solve_by_aggregation
from skot.solvers.linear.exact.bounded import Bounds, solve_by_chains
from skot.solvers.linear.exact.plans import north_west_corner
from skot.solvers.linear.problem import Problem, Solution
from skot.solvers.semidiscrete.ties import round_to_assignment

_TOL = 1e-9
_MAX_NARROWINGS, _MAX_PINNINGS = 15, 30
_LIGHTER = 0.7  # each pinning leaves free the rows below this share of the heaviest free one
_ROUNDING = 1e-12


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


class Rounded(NamedTuple):
    labels: Array
    excess: float  # the weight by which the clusters pass their bounds
    solution: Solution
    has_pinned: bool  # whether the labels depart from that solution's cells


def assign_within(geometry: Geometry, masses: Array, bounds: Bounds, guess: Array | None) -> Solution:
    problem = Problem(geometry, masses, bounds.sharing(masses.sum()))
    if not bounds.allow(masses.sum()):
        return solve_by_aggregation(problem, _TOL, guess)
    return solve_by_chains(problem, bounds, guess) or solve_by_aggregation(problem, _TOL, guess, bounds)


def round_within(geometry: Geometry, sample: Sample, bounds: Bounds, solution: Solution) -> Rounded:
    """Return the first labels that keep to the bounds, or else the nearest: this is bin packing."""
    best = min(_narrowed(geometry, sample, bounds, solution), key=lambda one: one.excess)
    for labels in _pinned(geometry, sample, bounds, best) if best.excess else ():
        if (excess := float(np.abs(_misses(labels, sample.weights, bounds)).sum())) < best.excess:
            best = Rounded(labels, excess, best.solution, has_pinned=True)
        if not excess:
            break
    return best


def _misses(labels: Array, weights: Array, bounds: Bounds) -> Array:
    loads = np.bincount(labels, weights, len(bounds.lower))
    misses = loads - np.clip(loads, *bounds)
    return misses * (np.abs(misses) > _ROUNDING * weights.sum())


def _narrowed(geometry: Geometry, sample: Sample, bounds: Bounds, solution: Solution) -> Iterator[Rounded]:
    """Where rounding passes a bound, narrow it and assign the rows again."""
    lower, upper = bounds
    for attempt in range(1, _MAX_NARROWINGS):
        labels = sample.labels_under(solution)
        misses = _misses(labels, sample.weights, bounds)
        yield Rounded(labels, float(np.abs(misses).sum()), solution, has_pinned=False)
        # Ever longer steps soon make room for a whole row.
        upper = np.maximum(upper - attempt * np.maximum(misses, 0), (lower + upper) / 2)
        lower = np.minimum(lower - attempt * np.minimum(misses, 0), (lower + upper) / 2)
        if not misses.any() or not Bounds(lower, upper).allow(sample.masses.sum()):
            return
        solution = assign_within(geometry, sample.masses, Bounds(lower, upper), solution.g)


def _pinned(geometry: Geometry, sample: Sample, bounds: Bounds, start: Rounded) -> Iterator[Array]:
    """Leave the heavy rows where they are, and let ever lighter ones make up the difference."""
    labels, weights = start.labels, sample.weights
    free = np.arange(len(weights))
    for _ in range(_MAX_PINNINGS):
        if not len(free := free[weights[free] < _LIGHTER * weights[free].max()]):
            return
        k = len(bounds.lower)
        pinned = np.bincount(labels, weights, k) - np.bincount(labels[free], weights[free], k)
        margin = np.minimum(weights[free].max(), (bounds.upper - bounds.lower) / 2)
        left = Bounds(*np.maximum([bounds.lower + margin - pinned, bounds.upper - margin - pinned], 0))
        if left.upper.any():
            solution = assign_within(
                geometry.take(sample.places[free]), weights[free], left, start.solution.g
            )
            labels = labels.copy()
            labels[free] = round_to_assignment(*solution.entries, weights[free])
            yield labels
