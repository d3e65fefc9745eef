"""Permutation tests of a shift in the joint distribution. Points come pooled, the source's first."""

import numpy as np
from scipy import stats

from skot._typing import Array
from skot.metrics.shift.significance import centred_kernels

N_PERMUTATIONS = 1999
# The products of at most so many coordinates are tested one by one.
_MAX_PAIRED = 100
_PAIRS_AT_ONCE = 1000


def joint_pvalue(points: Array, n_source: int, rng: np.random.Generator) -> float:
    """Test two kernels' discrepancies and the largest change of a product's mean, and allow for the three."""
    if not np.ptp(points, axis=0).any():
        return 1.0
    n_target = len(points) - n_source
    observed = np.repeat([1 / n_source, -1 / n_target], [n_source, n_target]).astype(np.float32)
    splits = np.vstack([observed, rng.permuted(np.tile(observed, (N_PERMUTATIONS, 1)), axis=1)])
    statistics = [np.sum(splits @ kernel * splits, axis=1) for kernel in centred_kernels(points)]
    statistics.append(_largest_product_gaps(points, splits))
    # The least of the three p-values is itself a statistic of the split (Westfall and Young, 1993).
    least = np.min([_as_large(one) for one in statistics], axis=0)
    return float(np.mean(least <= least[0]))


def extremities(points: Array) -> tuple[Array, Array]:
    """Return how far each value ranks from its median, in the coordinates with several values; and those."""
    is_graded = ((points != points.min(axis=0)) & (points != points.max(axis=0))).any(axis=0)
    ranks = stats.rankdata(points[:, is_graded], axis=0) / len(points)
    return 7 * np.abs(ranks - 0.5), is_graded  # 7 brings their deviation to about 1.


def _as_large(statistics: Array) -> Array:
    """Count the statistics that reach each one. Those that only rounding sets apart are tied."""
    tolerance = 1e-4 * np.abs(statistics).mean() + 1e-9
    return len(statistics) - np.searchsorted(np.sort(statistics), statistics - tolerance)


def _largest_product_gaps(points: Array, splits: Array) -> Array:
    """Compare the means of products: of the coordinates, and of their distances from their medians.

    The first show a changed correlation, and the second a dependence that is not linear.
    """
    points = points[:, np.argsort(-points.var(axis=0).round(9), kind="stable")[:_MAX_PAIRED]]
    factors = np.hstack([points, extremities(points)[0][:, : _MAX_PAIRED // 4]])
    centred = (factors - factors.mean(axis=0)).astype(np.float32)
    # Products of rare indicators have long tails, which would drown the others.
    padding = np.float32(0.1 * centred.var(axis=0).max())
    pairs = np.array(np.triu_indices(centred.shape[1]))
    largest = np.zeros(len(splits))
    for first, second in np.array_split(pairs, 1 + pairs.shape[1] // _PAIRS_AT_ONCE, axis=1):
        products = centred[:, first] * centred[:, second]
        products = (products - products.mean(axis=0)) / (products.std(axis=0) + padding)
        largest = np.maximum(largest, np.abs(splits @ products).max(axis=1))
    return largest
