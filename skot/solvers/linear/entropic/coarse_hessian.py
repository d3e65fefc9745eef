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
from skot.solvers.linear.entropic.semidual import Iterate, SemiDual
from skot.solvers.linear.entropic.sharded import Sharded

_CELL_WIDTH = 0.7  # in roots of epsilon
_ACCURACY, _MAX_STEPS = 0.1, 50  # of the coarse solves
_MAX_UNCHECKED = 2**22  # pairs of cells that are affordable however full their kernel
_CUTOFF = 1e-5  # entries are kept down to this share of their row's largest


def coarse_inverse(dual: SemiDual, at: Iterate, row_masses: Array, free: Array, diagonal: Array) -> Operator:
    """Approximate the inverse of `diag(diagonal) - Qᵀ diag(row_masses) Q` on the `free` columns."""
    cloud = dual.geometry.cloud if isinstance(dual.geometry, Sharded) else dual.geometry
    epsilon = dual.epsilon
    assert isinstance(cloud, PointCloud)
    rows, free = np.flatnonzero(row_masses), np.flatnonzero(free)
    if not (len(rows) and len(free)):
        return lambda residual: residual / diagonal
    width = _CELL_WIDTH * epsilon**0.5
    X, a = _merged(_cells(cloud.X[rows], width), row_masses[rows], cloud.X[rows])
    cells = _cells(cloud.Y[free], width)
    table, b = _merged(cells, dual.target.weights[free], np.column_stack([cloud.Y[free], at.g[free]]))
    coarse = cloud.between(X, table[:, :-1].copy())
    h = fold_weights(table[:, -1], b, epsilon)
    cutoff = fold_weights(np.zeros(len(b)), _CUTOFF * b / b.max(), 1.0)
    if not (len(a) * len(b) <= _MAX_UNCHECKED or sparse_pass_time(coarse, h, epsilon, cutoff) < math.inf):
        return lambda residual: residual / diagonal
    kernel = sparse_matrix(coarse, h, epsilon, cutoff)[1]
    entries = kernel.entries
    coarse_diagonal = kernel.transposed_product(a) + np.bincount(
        cells, np.maximum(diagonal - at.sums, 0)[free]
    )
    values = entries.data * np.repeat(a**0.5, np.diff(entries.indptr))
    rough_inverse = multilevel_inverse(coarse_diagonal, entries.indptr, entries.indices, values)

    def apply(x: Array) -> Array:
        return coarse_diagonal * x - kernel.round_trip(x, a, divide=False)[1]

    def precondition(residual: Array) -> Array:
        out = residual / diagonal
        merged = np.bincount(cells, residual[free])
        out[free] += conjugate_gradients(apply, rough_inverse, merged, _ACCURACY, _MAX_STEPS)[cells]
        return out

    return precondition


def _cells(points: Array, width: float) -> Array:
    """Number the cells of a lattice that hold points, and return each point's."""
    cells = np.zeros(len(points), np.int64)
    for coordinates in points.T:
        places = np.unique(np.floor(coordinates / width), return_inverse=True)[1]
        cells = np.unique(cells * len(points) + places, return_inverse=True)[1]
    return cells


def _merged(cells: Array, weights: Array, table: Array) -> tuple[Array, Array]:
    totals = np.bincount(cells, weights)
    shares = weights / totals[cells]
    return np.column_stack([np.bincount(cells, shares * column) for column in table.T]), totals
