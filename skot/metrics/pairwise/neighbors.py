"""Exact nearest neighbours among distributions."""

from functools import partial

import numpy as np

from skot._typing import Array
from skot.backends.jobs import affordable, map_rows
from skot.measures.collection import Collection
from skot.metrics.distances.base import Distance
from skot.metrics.distances.wasserstein import Wasserstein
from skot.metrics.pairwise.bounds import lower_bounds, sketches_of
from skot.metrics.pairwise.matrix import distance_rows

# A ceiling this much above the k-th distance lets ties through, to be broken by position.
_TIE = 1e-7


def search_index(distance: Distance, Y: Collection) -> Array | None:
    """Return what speeds up searches among the samples of Y."""
    return sketches_of(distance, Y) if isinstance(distance, Wasserstein) else None


def nearest_samples(
    distance: Distance, X: Collection, Y: Collection, index: Array | None, k: int, n_jobs: int | None
) -> tuple[Array, Array]:
    """Return the distances and positions of the k samples of Y nearest to each of X, the nearest first."""
    longest = min(distance.run_length(X), affordable(len(Y)))
    task = partial(_search, distance, X, Y, index, k)
    found = map_rows(task, len(X), longest, n_jobs, nogil=distance.nogil)
    return found[:, 0], found[:, 1].astype(np.int64)


def _search(
    distance: Distance, X: Collection, Y: Collection, index: Array | None, k: int, run: slice
) -> Array:
    X = X.take(run)
    if isinstance(distance, Wasserstein):
        found = _pruned_distances(distance, X, Y, lower_bounds(distance, X, Y, index), k)
    else:
        found = distance_rows(distance, X, Y)
    nearest = np.argsort(found, axis=1, kind="stable")[:, :k]
    return np.stack([np.take_along_axis(found, nearest, axis=1), nearest], axis=1)


def _pruned_distances(distance: Wasserstein, X: Collection, Y: Collection, bounds: Array, k: int) -> Array:
    """Solve pairs in the order of their bounds, while those are below the k-th distance. The rest get inf."""
    order = np.argsort(bounds, axis=1)
    found = np.full(bounds.shape, np.inf)
    ceilings = np.full(len(X), np.inf)
    done = 0
    while done < len(Y):
        candidates = order[:, done : done + max(k, done // 2)]
        rows, places = np.nonzero(np.take_along_axis(bounds, candidates, axis=1) <= ceilings[:, None])
        if not len(rows):
            break
        columns = candidates[rows, places]
        done = done + candidates.shape[1]
        found[rows, columns] = distance.below(ceilings[rows], X, Y, rows, columns)
        ceilings = np.partition(found, k - 1, axis=1)[:, k - 1] * (1 + _TIE)
    return found
