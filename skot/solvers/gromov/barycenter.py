"""Gromov-Wasserstein barycenters: alternate between the plans and the structure that suits them best.

After Peyré, Cuturi and Solomon (2016), with the features of Vayer et al. (2019).
"""

from dataclasses import replace
from functools import partial

import numpy as np

from skot._memory import require_room
from skot._progress import steps
from skot._typing import Array
from skot.backends.jobs import chunk_slices, map_chunks
from skot.geometry import CostMatrix
from skot.geometry.spread import even_positions
from skot.solvers.barycenter.result import Barycenter
from skot.solvers.closed_form.quantiles import row_quantile_means
from skot.solvers.gromov.pairs import Matcher, Sample
from skot.solvers.gromov.structure import N_QUANTILES

_ROUNDING = 1e-12


def starting_centre(samples: list[Sample], shares: Array, n_nodes: int | None) -> Barycenter:
    """Take the sample whose distances are the most typical; given a size, spread that many nodes over it."""
    largest = max(n_nodes or 0, *(len(one.weights) for one in samples))
    require_room("A matrix of distances", (largest, largest), 8, "Use fewer points.")
    quantiles = np.array([_distance_quantiles(one) for one in samples])
    typical = samples[np.sum((quantiles - shares @ quantiles) ** 2, axis=1).argmin()]
    nodes = np.arange(len(typical.weights))
    weights = typical.weights
    if n_nodes is not None:
        nodes = even_positions(weights, n_nodes)
        weights = np.full(n_nodes, 1 / n_nodes)
    structure = typical.space.structure[np.ix_(nodes, nodes)]
    return Barycenter(typical.features[nodes], weights, structure=structure)


def _distance_quantiles(sample: Sample) -> Array:
    masses = np.outer(sample.weights, sample.weights).ravel()
    return row_quantile_means(sample.space.structure.reshape(1, -1), masses, N_QUANTILES)[0]


def gromov_barycenter(
    matcher: Matcher,
    samples: list[Sample],
    shares: Array,
    centre: Barycenter,
    tol: float,
    max_iter: int,
    n_jobs: int | None,
) -> Barycenter:
    """The error is the share of the objective that the last round gained."""
    plans: list[Array | None] = [None] * len(samples)
    origin = centre.weights @ centre.points  # Squares far from the origin would lose digits.
    samples = [replace(one, features=one.features - origin) for one in samples]
    centre = centre._replace(points=centre.points - origin)
    weights, last = centre.weights, np.inf
    squares = [_squares(matcher.alpha, one.space.structure, one.features, one.weights) for one in samples]
    own = float(shares @ squares)
    runs = chunk_slices(len(samples), len(samples), n_jobs)
    for n_iter in steps(range(1, max_iter + 1), "rounds", max_iter):
        task = partial(_rematch, matcher, Sample(CostMatrix(centre.structure), centre.points, weights))
        chunks = [(samples[run], plans[run]) for run in runs]
        found = [plan for part in map_chunks(task, chunks, n_jobs, "samples", nogil=True) for plan in part]
        conditionals = [plan / weights[:, None] for plan in found]
        projections = list(map(_projected, conditionals, samples))
        structure, features = (np.tensordot(shares, parts, 1) for parts in zip(*projections, strict=True))
        objective = own - _squares(matcher.alpha, structure, features, weights)
        error = max(last - objective - _ROUNDING * own, 0) / (max(objective, _ROUNDING * own) or 1.0)
        centre = Barycenter(features, weights, n_iter, error, structure)
        plans = list(found)
        last = objective
        if error <= tol:
            break
    return centre._replace(points=centre.points + origin)


def _squares(alpha: float, structure: Array, features: Array, weights: Array) -> float:
    return alpha * weights @ structure**2 @ weights + (1 - alpha) * np.sum(weights @ features**2)


def _projected(plan: Array, sample: Sample) -> tuple[Array, Array]:
    return plan @ sample.space.structure @ plan.T, plan @ sample.features


def _rematch(matcher: Matcher, centre: Sample, chunk: tuple[list[Sample], list[Array | None]]) -> list[Array]:
    """Keep a sample's last plan where a new search finds a worse one, so that the objective never rises."""

    def agreement(sample: Sample, plan: Array) -> float:
        structure, features = _projected(plan, sample)
        shared = np.vdot(centre.space.structure, structure), np.vdot(centre.features, features)
        return matcher.alpha * shared[0] + (1 - matcher.alpha) * shared[1]

    plans = []
    for sample, last in zip(*chunk, strict=True):
        plan = matcher.plan(centre, sample, last)
        plans.append(plan if last is None or agreement(sample, plan) > agreement(sample, last) else last)
    return plans
