"""Approximate inverses of `diag(d) - Bᵀ B`, the Laplacian of a graph on the columns of a kernel.

At small epsilon its weights span many orders of magnitude and its slow modes move whole regions, which a
diagonal cannot see. So a sparse B has each column merged with its strongest neighbour, level after level,
and the levels' corrections are added up. The factor in `laplacian.py` is sharper, but needs the graph's
edges, and listing those would square the length of each row of B.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from skot._arrays import at_least, beside, is_foreign, namespace
from skot._typing import Array
from skot.backends.compiled.jit import vectorised
from skot.numerics.linear_systems import Operator

_MAX_FACTORISED_COLUMNS = 200
# What survives of a diagonal entry when the subtraction cancels.
_NOISE = 1e-13


def dense_inverse(diagonal: Array, gram: Array) -> Operator:
    """Invert `diag(diagonal) - gram` by factorisation."""
    scale = diagonal**-0.5
    matrix = beside(np.eye(scale.shape[0]) * (1 + _NOISE), scale) - scale[:, None] * gram * scale
    if is_foreign(matrix):  # The array API has no triangular solve.
        values, vectors = namespace(matrix).linalg.eigh(matrix)
        return lambda residual: scale * (vectors @ ((scale * residual) @ vectors / at_least(values, _NOISE)))
    try:
        cholesky = linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        return lambda residual: residual / diagonal
    return lambda residual: scale * linalg.cho_solve(cholesky, scale * residual, check_finite=False)


def multilevel_inverse(diagonal: Array, starts: Array, columns: Array, values: Array) -> Operator:
    """Approximate the inverse for a B given in CSR form."""
    m = len(diagonal)
    if m <= _MAX_FACTORISED_COLUMNS:
        factor = sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, m))
        return dense_inverse(diagonal, (factor.T @ factor).toarray())
    partners = np.full(m, -1)
    squares = np.zeros(m)
    _find_links(starts, columns, values, partners, squares)
    pivots = np.maximum(diagonal - squares, _NOISE * diagonal)
    # Columns with no link need no correction; pooling them keeps the levels shrinking.
    partners[partners < 0] = np.argmin(partners)
    links = sparse.csr_array((np.ones(m), partners, np.arange(m + 1)), shape=(m, m))
    groups = connected_components(links, directed=False)[1]
    merged = np.zeros_like(starts), np.empty_like(columns), np.empty_like(values)
    _merge_columns(starts, columns, values, groups, *merged)
    size = merged[0][-1]
    coarse = multilevel_inverse(np.bincount(groups, diagonal), merged[0], merged[1][:size], merged[2][:size])
    return lambda residual: residual / pivots + coarse(np.bincount(groups, residual))[groups]


@vectorised
def _find_links(starts: Array, columns: Array, values: Array, partners: Array, squares: Array) -> None:
    """Find each column's strongest neighbour through a row's largest entry, and the diagonal of BᵀB."""
    strengths = np.zeros(len(partners))
    for i in range(len(starts) - 1):
        row, where = values[starts[i] : starts[i + 1]], columns[starts[i] : starts[i + 1]]
        top = np.argmax(row) if len(row) else 0
        for k in range(len(row)):
            j = np.uint32(where[k])
            hub = np.uint32(where[top])
            strength = row[k] * row[top]
            squares[j] += row[k] ** 2
            if k != top and strength > strengths[j]:
                partners[j], strengths[j] = hub, strength
            if k != top and strength > strengths[hub]:
                partners[hub], strengths[hub] = j, strength


@vectorised
def _merge_columns(
    starts: Array,
    columns: Array,
    values: Array,
    groups: Array,
    new_starts: Array,
    new_columns: Array,
    new_values: Array,
) -> None:
    sums = np.zeros(len(groups))
    count = 0
    for i in range(len(starts) - 1):
        first = count
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            group = np.uint32(groups[np.uint32(columns[k])])
            new_columns[count] = group
            count += (sums[group] == 0) & (values[k] > 0)
            sums[group] += values[k]
        for place in range(first, count):
            new_values[place] = sums[new_columns[place]]
            sums[new_columns[place]] = 0.0
        new_starts[i + 1] = count
