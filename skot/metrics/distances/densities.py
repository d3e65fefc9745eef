"""A sample's log-density, up to a constant of the estimate's setting (Peyré and Cuturi, 2019, §8.4).

The sample's points are distinct and its weights sum to 1. A point never counts towards the density at itself.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from skot._typing import Array
from skot.backends.jobs import bounded_slices


def neighbour_log_density(at: Array, points: Array, weights: Array, n_neighbors: float) -> Array:
    """Divide the mass of the nearest points by the volume of the ball that holds them."""
    tree = KDTree(points)
    k = int(n_neighbors)
    out = np.empty(len(at))
    for run in bounded_slices(len(at), k + 1):
        radii, nearest = tree.query(at[run], k + 1)
        masses = weights[nearest]
        is_own = radii[:, 0] == 0
        shares = np.where(is_own, masses[:, 1:].sum(axis=1) / (1 - masses[:, 0]), masses[:, :k].sum(axis=1))
        out[run] = np.log(shares) - at.shape[1] * np.log(np.where(is_own, radii[:, k], radii[:, k - 1]))
    return out


def kernel_log_density(at: Array, points: Array, weights: Array, bandwidth: float) -> Array:
    out = np.empty(len(at))
    for run in bounded_slices(len(at), len(points)):
        squares = cdist(at[run], points, "sqeuclidean")
        others = weights * (squares > 0)
        out[run] = logsumexp(squares / (-2 * bandwidth**2), axis=1, b=others) - np.log(others.sum(axis=1))
    return out


def scott_bandwidth(x: Array, a: Array, y: Array, b: Array) -> float:
    """Return one bandwidth for both samples, from their mean variance along an axis."""
    variance = (np.mean(a @ (x - a @ x) ** 2) + np.mean(b @ (y - b @ y) ** 2)) / 2
    return float(np.sqrt(variance) * max(a @ a, b @ b) ** (1 / (x.shape[1] + 4)))
