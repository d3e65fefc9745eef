"""Displacement interpolation (Peyré and Cuturi, 2019, equation 7.9)."""

import numpy as np

from skot._scaling import NEGLIGIBLE
from skot._typing import ArrayLike
from skot._validation import check_number
from skot.geometry import PointCloud
from skot.measures.measure import Measure
from skot.measures.reading import read_samples
from skot.solvers.linear.solve import solve


def displacement_interpolation(
    X: ArrayLike, Y: ArrayLike, a: ArrayLike = None, b: ArrayLike = None, *, times: ArrayLike
) -> list[Measure]:
    """Return points along the shortest path from one sample to another under W2.

    Mass moves in straight lines along the exact plan. The measure at time t is the barycenter with weights
    `1 - t` and `t`.

    Parameters
    ----------
    X, Y, a, b
        Two samples and their weights, as in `skot.metrics.wasserstein_distance`.
    times : array-like of shape (n_times,)
        From 0, which gives X, to 1, which gives Y. One solve serves them all.

    Returns
    -------
    list of Measure
        Each has at most n + m - 1 points, in the same order at every time.

    Examples
    --------
    >>> from skot import displacement_interpolation
    >>> [frame.points.ravel().tolist() for frame in displacement_interpolation([0, 2], [4], times=[0.5, 1])]
    [[2.0, 3.0], [4.0, 4.0]]
    """
    moments = [check_number(t, "Each of times", at_most=1) for t in np.ravel(times).tolist()]
    first, second = read_samples(X, Y, a, b)
    plan = solve(PointCloud(first.points, second.points), first.weights, second.weights).plan().tocoo()
    real = plan.data > NEGLIGIBLE
    dtype = np.result_type(first.dtype, second.dtype)
    starts, ends, flows = first.points[plan.row[real]], second.points[plan.col[real]], plan.data[real]
    return [Measure(((1 - t) * starts + t * ends).astype(dtype), flows.astype(dtype)) for t in moments]
