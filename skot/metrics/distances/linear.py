"""The linear Wasserstein distance: Euclidean distance in the tangent space at a reference cloud."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.utils import check_random_state

from skot._typing import Array
from skot._validation import check_count
from skot.backends.jobs import bounded_slices
from skot.measures.collection import Collection
from skot.measures.reading import read_cloud
from skot.metrics.distances.base import Distance, calibration
from skot.solvers.barycenter.dispatch import Method
from skot.solvers.barycenter.free_support import FreeSupport, jittered, starting_points
from skot.solvers.barycenter.result import Barycenter
from skot.solvers.linear.displacements import mean_displacements

_USUAL_POINTS, _MAX_POINTS = 128, 1000
_N_SAMPLES = 32  # for the rough barycenter that is the default reference
_N_ROUNDS = 5
_TOL = 1e-4


@dataclass(frozen=True)
class Linear(Distance):
    name = "linear"
    reference: Any = None
    n_support: int | None = None
    random_state: Any = 0
    points: Array = calibration()
    weights: Array = calibration()

    def calibrated(self, X: Collection, Y: Collection) -> Self:
        if self.reference is None:
            count = _usual_size(Y) if self.n_support is None else check_count(self.n_support, "n_support")
            points = _rough_barycenter(Y, count, check_random_state(self.random_state))
            return replace(self, points=points, weights=np.full(count, 1 / count))
        points, weights = read_cloud(self.reference, None, "reference", "")
        if points.shape[1] != X.dimension:
            raise ValueError(
                f"reference has dimension {points.shape[1]}, but the samples have {X.dimension}."
            )
        kept = weights > 0
        return replace(self, points=np.array(points[kept], np.float64), weights=weights[kept] / weights.sum())

    def summarise(self, X: Collection, samples: Array) -> Array:
        moves = mean_displacements(self.points, self.weights, X, samples)
        return (np.sqrt(self.weights)[:, None] * moves).reshape(len(samples), -1)

    def images(self, vectors: Array) -> Array:
        """Return where tangent vectors take the reference's points, as (n_vectors, n_points, d)."""
        return self.points + vectors.reshape(-1, *self.points.shape) / np.sqrt(self.weights)[:, None]

    def between(self, X: Collection, Y: Collection, rows: Array, columns: Array) -> Array:
        out = np.empty(len(rows))
        for run in bounded_slices(len(rows), 8 * self.points.size):
            gaps = X.summaries[rows[run]] - Y.summaries[columns[run]]
            out[run] = np.sqrt(np.einsum("ij,ij->i", gaps, gaps))
        return out


def tangent_at_barycenter(
    X: Collection, n_support: int | None, n_jobs: int | None, rng: Any
) -> tuple[Linear, int]:
    """Return the distance whose reference is the barycenter of all the samples, and the rounds that took."""
    start = Linear(n_support=n_support, random_state=rng).calibrated(X, X)
    shares = np.full(len(X), 1 / len(X))
    method = Method(len(start.points), tol=_TOL, n_jobs=n_jobs).settled(X, shares)
    found = method.average(X, shares, Barycenter(start.points, start.weights))
    return replace(start, points=jittered(found.points, rng)), found.n_iter


def _usual_size(X: Collection) -> int:
    """Match uniform clouds of one size, whose plans are then permutations and lose nothing."""
    size = int(X.sizes[0])
    is_uniform = not X.is_histograms and X.weights.min() == X.weights.max()
    if is_uniform and size <= _MAX_POINTS:
        return size
    return _MAX_POINTS if X.dimension == 1 else _USUAL_POINTS


def _rough_barycenter(X: Collection, count: int, rng: Any) -> Array:
    """Return points near the barycenter of some samples, jittered so that their plans have no ties."""
    some = X.take(X.representatives(_N_SAMPLES))
    shares = np.full(len(some), 1 / len(some))
    rounds = FreeSupport(some, shares, max_iter=_N_ROUNDS)
    return jittered(rounds.solve(starting_points(some, shares, count, rng)).points, rng)
