"""A warning, before it starts, that a solve would take hours."""

import numpy as np

from skot._typing import Array
from skot._warnings import warn
from skot.backends.cluster import Cluster, idle_client
from skot.backends.threads import thread_count
from skot.geometry import PointCloud, WithinClasses
from skot.geometry.base import fold_weights
from skot.geometry.spatial.splines import MAX_AXES
from skot.geometry.transformed import Transformed
from skot.solvers.linear.entropic.kernels import sparse_row_length
from skot.solvers.linear.entropic.sampled import has_ample_sample
from skot.solvers.linear.exact.line import as_line
from skot.solvers.linear.problem import BALANCED, Problem

_HOUR = 3.6e12  # nanoseconds
_SAMPLED_PASSES, _PLAIN_PASSES, _EXACT_PASSES = 6, 20, 15  # over all pairs
_CHECKING_PASSES = 2
_SMALL_REG, _BLOCK_PASSES = 0.03, 60  # and the passes that a kernel in blocks takes below that
_BLOCK_EXCESS = 5.0  # pairs that blocks hold, for each that matters
# Nanoseconds of pivots for N points in all, as a factor and a power of N: if balanced, and with tau.
_PIVOT_TIME, _RELAXED_PIVOT_TIME = (20.0, 1.6), (2.0, 2.0)


def warn_if_hours(problem: Problem, epsilon: float, max_iter: int | None) -> None:
    cloud = problem.geometry
    if isinstance(cloud, WithinClasses | Transformed):
        cloud = cloud.geometry.scanning()
    if not isinstance(cloud, PointCloud):
        return
    time = _entropic_time(problem, cloud, epsilon) if epsilon else _exact_time(problem, cloud)
    if max_iter is not None:  # No iteration does much more than to visit all pairs.
        time = min(time, (max_iter + _CHECKING_PASSES) * _scan_time(problem, cloud))
    if time > _HOUR:
        n, m = cloud.sizes
        instead = "more cores, as on a Dask cluster" if epsilon else "reg above 0"
        warn(
            f"This solve between {n:,} and {m:,} points may take {time / _HOUR:,.1f} hours or more. Use a "
            f"sample of the rows; {instead}; at most {MAX_AXES} principal components with the squared "
            "Euclidean cost; or SlicedMapping, GaussianMapping, the sliced distance or solve_low_rank, whose "
            "time is linear. Ctrl-C stops it."
        )


def _scan_time(problem: Problem, cloud: PointCloud) -> float:
    return problem.n_entries * cloud.pair_time / (thread_count() if cloud.threadable else 1)


def _entropic_time(problem: Problem, cloud: PointCloud, epsilon: float) -> float:
    if _PLAIN_PASSES * problem.n_entries * cloud.pair_time < _HOUR:
        return 0.0
    time = (_SAMPLED_PASSES if has_ample_sample(cloud) else _PLAIN_PASSES) * _scan_time(problem, cloud)
    if client := idle_client():
        time = _PLAIN_PASSES * problem.n_entries * cloud.pair_time / len(Cluster(client).seats)
    if not cloud.has_blocks:
        return time
    h = fold_weights(np.zeros(len(problem.b)), problem.b, epsilon)
    if cloud.X.shape[1] <= MAX_AXES:
        return min(time, _transform_time(problem, cloud, h, epsilon))
    row_length = sparse_row_length(cloud, h, epsilon, np.full(len(h), np.log(1e-7 / len(h))))
    return time * min(_BLOCK_EXCESS * row_length / len(h), 1)


def _transform_time(problem: Problem, cloud: PointCloud, h: Array, epsilon: float) -> float:
    """Only in three dimensions, at a small epsilon, can Gauss transforms be slow. Laying them out tells."""
    shares = problem.a / problem.a.sum(), problem.b / problem.b.sum()
    if cloud.X.shape[1] < MAX_AXES or epsilon > _SMALL_REG * cloud.spread(*shares):
        return 0.0
    blocks = cloud.within(1e-7).blocks(h, epsilon)
    return _BLOCK_PASSES * blocks.time / thread_count() if blocks else np.inf


def _exact_time(problem: Problem, cloud: PointCloud) -> float:
    if problem.n_entries < 2**20 or as_line(problem):
        return 0.0
    factor, power = _PIVOT_TIME if problem.tau == BALANCED else _RELAXED_PIVOT_TIME
    pricing = 0.0 if cloud.uses_trees else _EXACT_PASSES * _scan_time(problem, cloud)
    return factor * (2 * min(cloud.sizes)) ** power + pricing
