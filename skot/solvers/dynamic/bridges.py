"""Random paths under an entropic plan: the Schrödinger bridge (Peyré and Cuturi, 2019, §7.6)."""

import numpy as np

from skot._typing import Array
from skot.backends.jobs import bounded_slices
from skot.geometry import PointCloud


def draw_targets(cloud: PointCloud, h: Array, epsilon: float, rng: np.random.Generator) -> Array:
    """Draw a target for each row, from its row of the kernel."""
    chosen = np.empty(cloud.sizes[0], np.int64)
    levels = rng.random(cloud.sizes[0])
    for rows in bounded_slices(*cloud.sizes):
        sums = np.cumsum(cloud.take(rows).kernel_matrix(h, epsilon, np.float64)[1], axis=1)
        chosen[rows] = np.argmax(sums > levels[rows, None] * sums[:, -1:], axis=1)
    return cloud.Y[chosen]


def brownian_bridges(
    starts: Array, ends: Array, times: Array, epsilon: float, rng: np.random.Generator
) -> Array:
    """The kernel `exp(-|x - y|² / epsilon)` is that of a motion with variance epsilon / 2 in unit time."""
    order = np.argsort(times)
    walk = np.empty((len(times), *starts.shape))
    deviations = np.sqrt(epsilon / 2 * np.diff(times[order], prepend=0, append=1))
    increments = deviations[:, None, None] * rng.normal(size=(len(deviations), *starts.shape))
    positions = np.cumsum(increments, axis=0)
    walk[order], shares = positions[:-1], times[:, None, None]
    return (1 - shares) * starts + shares * ends + (walk - shares * positions[-1])
