"""k-means on distributions: Lloyd's algorithm with barycenters for centres.

The loop in `semidiscrete/lloyd.py` shares only the idea: its centres are means, and it assigns by transport.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skot._progress import steps
from skot._typing import Array
from skot.measures.collection import Collection
from skot.solvers.barycenter.result import Barycenter, collect


class Clustering(NamedTuple):
    centres: list[Barycenter]
    labels: Array
    costs: Array  # of each sample
    n_iter: int = 0
    is_settled: bool = False


@dataclass
class Lloyd:
    """Clusters samples of positive weight. Draws follow their order, and treat weights as repeats."""

    X: Collection
    weights: Array
    method: Any  # `Method`, or its like for Gromov-Wasserstein
    costs_to: Callable[[Collection], Array]  # from each sample of X to each of these
    nearest_of: Callable[[Collection], tuple[Array, Array]]  # each sample's least such cost, and its place

    def run(self, n_clusters: int, max_iter: int, rng: Any) -> Clustering:
        current = self._assign([self.method.as_centre(self.X, i) for i in self._seeds(n_clusters, rng)])
        seen = {current.labels.tobytes()}
        members = np.zeros((n_clusters, len(self.X)), bool)
        for n_iter in steps(range(1, max_iter + 1), "iterations", max_iter):
            previous = members
            members = current.labels == np.arange(n_clusters)[:, None]
            centres = [
                centre if centre.n_iter and np.array_equal(now, before) else self._average(now, centre)
                for centre, now, before in zip(current.centres, members, previous, strict=True)
            ]
            current = self._assign(centres)._replace(n_iter=n_iter)
            # Entropic centres are not quite the exact cost's minimisers, so labels can go round in circles.
            if current.labels.tobytes() in seen:
                return current._replace(is_settled=True)
            seen.add(current.labels.tobytes())
        return current

    def _average(self, members: Array, last: Barycenter) -> Barycenter:
        return self.method.average(self.X, self.weights * members, last if last.n_iter else None)

    def _seeds(self, n_clusters: int, rng: Any) -> list[int]:
        """Draw by greedy k-means++: keep the best of a few samples, each drawn by its present cost."""
        seeds: list[int] = []
        costs = np.full(len(self.X), np.inf)
        for _ in range(n_clusters):
            odds = self.weights * costs if seeds and costs.any() else self.weights
            levels = rng.uniform(size=2 + int(math.log(n_clusters)) if seeds else 1)
            drawn = np.searchsorted(np.cumsum(odds), levels * odds.sum()).clip(max=len(odds) - 1)
            trials = np.minimum(self.costs_to(self.X.take(drawn)), costs[:, None])
            best = (self.weights @ trials).argmin()
            seeds = [*seeds, drawn[best]]
            costs = trials[:, best]
        return seeds

    def _assign(self, centres: list[Barycenter]) -> Clustering:
        """Label the samples. The centre of an empty cluster moves onto the sample that is served worst."""
        for attempt in itertools.count():
            costs, labels = self.nearest_of(collect(centres, self.X if self.method.bins else None))
            empty = np.setdiff1d(np.arange(len(centres)), labels)
            if not len(empty) or not costs.any() or attempt > 2 * len(centres):
                break
            centres[empty[0]] = self.method.as_centre(self.X, int(costs.argmax()))
        for cluster in empty:  # Samples repeat, so one of a crowd is just as near to a copy of its centre.
            crowd = np.bincount(labels).argmax()
            centres[cluster] = centres[crowd]
            labels[np.argmax(labels == crowd)] = cluster
        return Clustering(centres, labels, costs)
