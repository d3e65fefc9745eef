"""The Wasserstein-Fisher-Rao distance, in its static form (Peyré and Cuturi, 2019, Remark 10.5)."""

import math

import numpy as np

from skot._memory import require_room
from skot._typing import ArrayLike
from skot._validation import check_number
from skot.geometry import PointCloud
from skot.measures.reading import aligned_with, read_cloud
from skot.solvers.linear.solve import solve


def wasserstein_fisher_rao_distance(
    X: ArrayLike, Y: ArrayLike, a: ArrayLike = None, b: ArrayLike = None, *, tau: float = 1.0
) -> float:
    """Return a distance between samples of any total mass, in which mass both moves and grows.

    Its square is the exact unbalanced value of `skot.solve` under the cost `-2 tau log cos(d / √tau)`. That
    is d² nearby, and no mass moves further than `π √tau / 2`. `skot.solve_dynamic` gives the path, on a grid.

    Parameters
    ----------
    X, Y, a, b
        Two samples and their masses, which are not normalised. None is uniform with total 1.
    tau : float, default=1.0
        The price of growth, in squared lengths. The distance runs from Hellinger's, times √tau, to W2.

    Returns
    -------
    float

    Examples
    --------
    >>> from skot.metrics import wasserstein_fisher_rao_distance
    >>> round(wasserstein_fisher_rao_distance([0], [0], [1], [9]), 6)
    2.0
    """
    tau = check_number(tau, "tau", positive=True)
    (x, a), (y, b) = read_cloud(X, a, "X", "a"), read_cloud(aligned_with(X, Y), b, "Y", "b")
    require_room("A cost", (len(x), len(y)), 32, "Use fewer points.")
    angles = PointCloud(x[a > 0], y[b > 0], "euclidean").matrix() / math.sqrt(tau)
    if not (is_near := angles < np.pi / 2).any():
        return math.sqrt(tau * (a.sum() + b.sum()))
    costs = np.where(is_near, tau * np.log1p(np.tan(angles) ** 2), np.inf)
    return math.sqrt(max(solve(costs, a[a > 0], b[b > 0], tau=tau).value, 0))
