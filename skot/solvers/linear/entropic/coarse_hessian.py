"""A preconditioner for a kernel whose entries are not at hand: the Hessian of a coarser problem.

The kernel blurs whatever is finer than its width, so the Hessian is nearly diagonal there. What is slow is
smooth, and shows as well when the points in each cell of that width are merged.
"""

import math

import numpy as np

from skot._typing import Array
from skot.geometry import PointCloud
from skot.geometry.base import fold_weights
from skot.numerics.linear_systems import Operator, conjugate_gradients
from skot.numerics.preconditioners import multilevel_inverse
from skot.solvers.linear.entropic.kernels import sparse_matrix, sparse_pass_time
from skot.solvers.linear.entropic.semidual import SemiDual
from skot.solvers.linear.entropic.sharded import Sharded

_CELL_WIDTH = 0.7  # in roots of epsilon
_ACCURACY, _MAX_STEPS = 0.1, 50  # of the coarse solves
_MAX_UNCHECKED = 2**22  # pairs of cells that are affordable however full their kernel
_LEAST_EXCESS = 1e-13
_CUTOFF = 1e-5  # entries are kept down to this share of their row's largest


def coarse_inverse(
    dual: SemiDual, g: Array, row_masses: Array, sums: Array, free: Array, diagonal: Array
) -> Operator:
    """Approximate the inverse of `diag(diagonal) - Qᵀ diag(row_masses) Q` on the `free` columns.

    `sums` is `row_masses @ Q`.
    """
    cloud = dual.geometry.cloud if isinstance(dual.geometry, Sharded) else dual.geometry
    assert isinstance(cloud, PointCloud)
    epsilon, weights = dual.epsilon, dual.target.weights
    rows, columns = np.flatnonzero(row_masses), np.flatnonzero(weights)
    if not len(rows):
        return lambda residual: residual / diagonal
    width = _CELL_WIDTH * epsilon**0.5
    X, a = _merged(_cells(cloud.X[rows] / width), row_masses[rows], cloud.X[rows])
    cells = _cells(np.column_stack([cloud.Y[columns] / width, free[columns]]))
    table, b = _merged(cells, weights[columns], np.column_stack([cloud.Y[columns], g[columns]]))
    coarse = cloud.between(X, table[:, :-1].copy())
    h = fold_weights(table[:, -1], b, epsilon)
    cutoff = fold_weights(np.zeros(len(b)), _CUTOFF * b / b.max(), 1.0)
    if len(a) * len(b) > _MAX_UNCHECKED and sparse_pass_time(coarse, h, epsilon, cutoff) == math.inf:
        return lambda residual: residual / diagonal
    kernel = sparse_matrix(coarse, h, epsilon, cutoff)[1]
    is_free = np.bincount(cells, free[columns]) > 0
    # The coarse kernel's own sums keep a constant shift as free as it is in the fine problem.
    excess = np.maximum(diagonal - sums, _LEAST_EXCESS * diagonal)
    coarse_diagonal = kernel.transposed_product(a) + np.bincount(cells, excess[columns])
    entries = kernel.entries
    values = entries.data * np.repeat(a**0.5, np.diff(entries.indptr)) * is_free[entries.indices]
    rough_inverse = multilevel_inverse(coarse_diagonal, entries.indptr, entries.indices, values)

    def apply(x: Array) -> Array:
        return coarse_diagonal * x - is_free * kernel.round_trip(is_free * x, a, divide=False)[1]

    def precondition(residual: Array) -> Array:
        merged = np.bincount(cells, residual[columns])
        correction = is_free * conjugate_gradients(apply, rough_inverse, merged, _ACCURACY, _MAX_STEPS)
        out = residual / diagonal
        out[columns] += correction[cells]
        return out

    return precondition


def _cells(points: Array) -> Array:
    """Number the cells of the unit lattice that hold points, and return each point's."""
    cells = np.zeros(len(points), np.int64)
    for coordinates in points.T:
        places = np.unique(np.floor(coordinates), return_inverse=True)[1]
        cells = np.unique(cells * len(points) + places, return_inverse=True)[1]
    return cells


def _merged(cells: Array, weights: Array, table: Array) -> tuple[Array, Array]:
    totals = np.bincount(cells, weights)
    shares = weights / totals[cells]
    return np.column_stack([np.bincount(cells, shares * column) for column in table.T]), totals
