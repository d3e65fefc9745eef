"""Tests of whether one column's distribution has shifted. Rows come pooled, the source's first."""

from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import stats

from skot._typing import Array

# A chi-squared tail can be trusted once the smaller domain is expected to hold so many rows of a kind.
_LEAST_EXPECTED = 5
# Neyman's smooth tests: the degree of each, and its part of the level. They see location, spread and shape.
_SMOOTH_TESTS = (1, 0.5), (2, 0.25), (6, 0.25)
_LEAST_FOR_MEANS = 50  # rows of the smaller domain in which a word is expected


def number_pvalue(values: Array, n_source: int) -> float:
    """Test the ranks, and how often the value is missing."""
    is_given = ~np.isnan(values)
    in_source = (np.arange(len(values)) < n_source)[is_given]
    pvalue = _rank_pvalue(values[is_given], in_source)
    if is_given.all():
        return pvalue
    gaps = count_pvalues(np.sum(~is_given[:n_source]), np.sum(~is_given), n_source, len(values))
    return float(min(pvalue / 0.8, float(gaps) / 0.2, 1))


def category_pvalue(codes: Array, n_source: int) -> float:
    """Test the frequent levels together, and each level by itself. Being missing is a level too."""
    _, levels, totals = np.unique(codes, return_inverse=True, return_counts=True)
    in_source = np.bincount(levels[:n_source], minlength=len(totals))
    if len(totals) <= 2:
        return float(count_pvalues(in_source[0], totals[0], n_source, len(codes)))
    is_frequent = totals * min(n_source, len(codes) - n_source) >= _LEAST_EXPECTED * len(codes)
    singly = holm_corrected(count_pvalues(in_source, totals, n_source, len(codes))[totals > 1]).min(initial=1)
    if is_frequent.sum() < 2:
        return float(singly)
    counts = np.array([in_source, totals - in_source])[:, is_frequent]
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    statistic = np.sum((counts - expected) ** 2 / np.where(expected > 0, expected, 1))
    return float(min(stats.chi2.sf(statistic, counts.shape[1] - 1) / 0.8, singly / 0.2, 1))


def sparse_pvalues(rows: Any, n_source: int) -> Array:
    """Test how often each column of a CSR array is not 0 and, where that is often, its mean."""
    n_rows, width = rows.shape
    parts = (rows[:n_source], rows)
    in_source, totals = (np.bincount(part.indices[part.data != 0], minlength=width) for part in parts)
    pvalues = count_pvalues(in_source, totals, n_source, n_rows)
    frequent = np.flatnonzero(totals * min(n_source, n_rows - n_source) >= _LEAST_FOR_MEANS * n_rows)
    columns = rows[:, frequent].tocsc()
    for column, start, end in zip(frequent, columns.indptr[:-1], columns.indptr[1:], strict=True):
        of_values = _rank_pvalue(columns.data[start:end], columns.indices[start:end] < n_source)
        pvalues[column] = min(2 * pvalues[column], 2 * of_values, 1)
    return pvalues


def count_pvalues(in_source: Any, totals: Any, n_source: int, n_rows: int) -> Array:
    """Fisher's exact test that rows of some kind, of which there are `totals`, fall evenly on the domains."""
    pairs, places = np.unique(np.reshape([in_source, totals], (2, -1)), axis=1, return_inverse=True)
    # Only the nearer tail matters, and it is the quicker to sum.
    is_high = pairs[0] * n_rows > pairs[1] * n_source
    counts = np.where(is_high, pairs[1] - pairs[0], pairs[0])
    tails = stats.hypergeom.cdf(counts, n_rows, np.where(is_high, n_rows - n_source, n_source), pairs[1])
    return np.minimum(2 * tails, 1)[places].reshape(np.shape(totals))


def holm_corrected(pvalues: Array) -> Array:
    """Holm's correction, which bounds the chance of any false alarm among them."""
    order = np.argsort(pvalues, kind="stable")
    adjusted = np.empty(len(pvalues))
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(adjusted, 1)


def _rank_pvalue(values: Array, in_source: Array) -> float:
    n = len(values)
    n_source = int(in_source.sum())
    levels, codes, totals = np.unique(values, return_inverse=True, return_counts=True)
    smaller = min(n_source, n - n_source)
    if len(levels) < 2 or not smaller:
        return 1.0
    counts = np.bincount(codes[in_source], minlength=len(levels))
    if len(levels) == 2 or (n - totals.max()) * smaller < _LEAST_EXPECTED * n:
        # With few rows beside the commonest value, only a count has a tail that is known.
        is_low = np.cumsum(totals) <= n / 2 if totals.max() < n / 2 else totals == totals.max()
        is_low = np.arange(len(levels)) == 0 if len(levels) == 2 else is_low
        return float(count_pvalues(counts[is_low].sum(), totals[is_low].sum(), n_source, n))
    ranks = (np.cumsum(totals) - totals / 2) / n
    # Orthonormal polynomials of the ranks, ties allowed for. Each needs rows enough for a normal limit.
    n_filled = np.count_nonzero(np.cumsum(np.sort(totals)) * smaller >= _LEAST_EXPECTED * n)
    degree = min(_SMOOTH_TESTS[-1][0], int(n_filled) - 1)
    roots = np.sqrt(totals / n)[:, None]
    polynomials = np.linalg.qr(roots * legvander(2 * ranks - 1, max(degree, 1)))[0][:, 1:] / roots
    squares = (counts @ polynomials) ** 2 * (n - 1) / (n_source * (n - n_source))
    tails = [stats.chi2.sf(squares[:k].sum(), len(squares[:k])) / part for k, part in _SMOOTH_TESTS]
    return float(min(*tails, 1))
