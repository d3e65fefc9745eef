"""Kernels from distances, and the repair of indefinite ones (Peyré and Cuturi, 2019, §8.3)."""

import numpy as np

from skot._typing import Array
from skot._warnings import warn
from skot.measures.collection import Collection
from skot.metrics.distances.base import Distance
from skot.metrics.distances.discrepancy import typical
from skot.metrics.pairwise.matrix import distance_matrix

# How many times each correction removes the negative part of the spectrum.
CORRECTIONS = {None: 0, "clip": 1, "flip": 2}
_MEDIAN_SAMPLES = 64


def typical_distance(distance: Distance, X: Collection, n_jobs: int | None) -> float:
    """Return the median distance among some of the samples."""
    some = X.take(X.representatives(_MEDIAN_SAMPLES))
    distances = distance_matrix(distance, some, some, n_jobs, np.float64)
    if np.isinf(distances).mean() > 0.5:
        warn(f"Most {distance.name!r} distances are infinite, so the kernel is nearly 0. Try 'hellinger'.")
    return typical(distances)


def exponentiate(distances: Array, gamma: float, exponent: float) -> Array:
    """Turn distances into `exp(-gamma * distance**exponent)`, in place."""
    distances *= gamma ** (1 / exponent)
    distances **= exponent
    return np.exp(np.negative(distances, out=distances), out=distances)


def negative_directions(kernel: Array) -> Array:
    """Return, as columns, the eigenvectors whose eigenvalues are below 0 by more than rounding."""
    if not np.allclose(kernel, kernel.T):
        raise ValueError("correction needs a symmetric distance.")
    values, vectors = np.linalg.eigh(kernel)
    return vectors[:, values < -np.finfo(float).eps * values[-1]]


def corrected(kernel: Array, directions: Array, times: int) -> Array:
    """Apply to any rows the linear map that corrects the training matrix."""
    if directions.size:
        kernel -= times * (kernel @ directions) @ directions.T
    return kernel
