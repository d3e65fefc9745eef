"""A permutation test of whether two samples come from one distribution."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from skot._progress import reporting
from skot._storage import Versioned
from skot._typing import Array, ArrayLike
from skot._validation import as_points, check_count
from skot.backends.jobs import affordable, map_rows
from skot.measures.collection import Collection, stack_clouds
from skot.measures.reading import aligned_with, read_samples
from skot.metrics.distances.base import Distance
from skot.metrics.distances.discrepancy import Energy
from skot.metrics.distances.registry import make_distance

# Splits whose statistics differ by this share are tied, and only rounding tells them apart.
_TIE = 1e-9
_SPLITS_AT_ONCE = 16


class TwoSampleResult(Versioned):
    """What `two_sample_test` returns.

    Attributes
    ----------
    statistic : float
        The distance between the samples.
    pvalue : float
        The share of the splits, the observed one included, whose distance is at least as large.
    null_distribution : ndarray of shape (n_permutations,)
        The distances of the random splits.

    Examples
    --------
    >>> from skot.metrics import two_sample_test
    >>> two_sample_test([0, 1], [0, 1])
    TwoSampleResult(statistic=0, pvalue=1)
    """

    def __init__(self, statistic: float, null_distribution: Array) -> None:
        self.statistic = float(statistic)
        self.null_distribution = null_distribution
        # A statistic of 0 comes out as the root of a rounding error.
        noise = 1e-7 * null_distribution.max(initial=0, where=np.isfinite(null_distribution))
        as_large = (null_distribution >= statistic) | np.isclose(null_distribution, statistic, _TIE, noise)
        self.pvalue = float((1 + as_large.sum()) / (1 + len(as_large)))

    def __repr__(self) -> str:
        return f"TwoSampleResult(statistic={self.statistic:.6g}, pvalue={self.pvalue:.6g})"


def two_sample_test(
    X: ArrayLike,
    Y: ArrayLike,
    *,
    distance: str = "energy",
    n_permutations: int = 999,
    n_jobs: int | None = None,
    random_state: Any = 0,
    verbose: bool = False,
    **params: Any,
) -> TwoSampleResult:
    """Test for drift: compare the distance between X and Y with that between random splits of their rows.

    The p-value is valid at any size and for any distance, if the rows are independent.

    Parameters
    ----------
    X : array-like of shape (n, d) or (n,)
    Y : array-like of shape (m, d) or (m,)
    distance : str, default="energy"
        As in `pairwise_distances`. "energy" and "mmd" are the fastest: one pass serves many splits.
    n_permutations : int, default=999
        The least p-value is `1 / (n_permutations + 1)`.
    n_jobs : int, default=None
    random_state : int, RandomState or None, default=0
        Draws the splits. The result does not depend on `n_jobs`.
    verbose : bool, default=False
    **params
        The distance's parameters. What it takes from the data comes from the pooled rows. With
        `metric="mixed"` it takes raw tables, and ignores their units.

    Returns
    -------
    TwoSampleResult

    Examples
    --------
    >>> from skot.metrics import two_sample_test
    >>> two_sample_test(range(20), range(15, 35)).pvalue
    0.001
    """
    rng = check_random_state(random_state)
    seeds = rng.randint(2**31 - 1, size=1 + check_count(n_permutations, "n_permutations"))
    chosen = make_distance(distance, {**params, "random_state": rng})
    chosen, X, Y = chosen.unmixed(X, Y)
    first, second = read_samples(as_points(X, "X"), as_points(aligned_with(X, Y), "Y"), None, None)
    rows = np.vstack([first.points, second.points])
    pool = stack_clouds([(rows, np.ones(len(rows)))])
    chosen = chosen.calibrated(pool, pool)
    in_one_pass = isinstance(chosen, Energy) and chosen.suits_differences(pool)
    longest = affordable(len(rows) // 8 if in_one_pass else len(rows))
    task = partial(_statistics, chosen, pool, len(first.points), seeds, in_one_pass)
    with reporting("two_sample_test", verbose):
        longest = longest if in_one_pass else min(longest, _SPLITS_AT_ONCE)
        statistics = map_rows(task, len(seeds), longest, n_jobs, nogil=chosen.nogil)
    return TwoSampleResult(statistics[0], statistics[1:])


def _statistics(
    distance: Any, pool: Collection, n: int, seeds: Array, in_one_pass: bool, run: slice
) -> Array:
    """Return the distance across each split in the run. Split 0 is the observed one."""
    observed = np.arange(len(pool.points)) < n
    numbers = range(len(seeds))[run]
    members = [np.random.default_rng(seeds[k]).permutation(observed) if k else observed for k in numbers]
    in_first = np.array(members)
    if in_one_pass:
        return distance.of_differences(pool, np.where(in_first.T, 1 / n, -1 / (len(observed) - n)))
    splits = np.arange(len(in_first))
    first, second = _parts(distance, pool, in_first), _parts(distance, pool, ~in_first)
    return distance.between(first, second, splits, splits)


def _parts(distance: Distance, pool: Collection, members: Array) -> Collection:
    atoms = np.nonzero(members)[1].copy()
    size = members[0].sum()
    starts = size * np.arange(len(members) + 1)
    weights = np.full(len(atoms), 1 / size)
    return distance.prepared_here(replace(pool, starts=starts, atoms=atoms, weights=weights, totals=None))
