"""Ways to hold the kernel Q between iterations: stored dense, stored sparse, or recomputed each pass."""

import math
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from skot._arrays import highest, lowest, namespace
from skot._memory import working_memory
from skot._typing import Array
from skot.geometry import PointCloud, SparseCost
from skot.geometry.base import PAIR_TIME, Geometry, finite, fold_weights
from skot.geometry.convolution import Convolution
from skot.geometry.on_device import OnDevice
from skot.solvers.linear.entropic.marginals import HalfStep, Hard, Marginal
from skot.solvers.linear.entropic.matrices import BlockMatrix, Matrix, Products, Recomputed
from skot.solvers.linear.entropic.sharded import Sharded, ShardedMatrix

# Below this many entries, neither float32 nor sparsity pays for itself.
_SMALL = 2**16
_MAX_SPARSE_DENSITY = 0.15  # above this, dense products are faster
# Nanoseconds of one thread in a pass, with its part of the building: for an entry, and at least for a point.
_DENSE_TIME, _SPARSE_TIME, _LEAST_TIME_IN_BLOCKS = 0.5, 6.0, 200.0
_PASSES = 10  # that a kernel usually serves
_SAMPLED_ROWS, _SAMPLED_COLUMNS = 32, 2**17
SPARSE_ENTRY_BYTES = 48  # with the copies made to build it and to precondition it
# The relative error of an entry stored in float32, with a margin.
_FLOAT32_ERROR = 2e-7
# How far potentials may move, in units of epsilon, before entries that were flushed or dropped could matter.
_MAX_DRIFT = 40.0


class Stored:
    """Q with one potential absorbed into it. Nearby potentials only rescale its columns."""

    def __init__(
        self, matrix: Products, softmins: Array, absorbed: Array, weights: Array, epsilon: float
    ) -> None:
        self.matrix = matrix
        self.softmins = finite(softmins)
        self.absorbed = absorbed
        self.epsilon = epsilon
        self.active = weights > 0
        self._last_g: Any = None

    def _drift(self, g: Array) -> tuple[Array, float]:
        if g is not self._last_g:  # Each iteration asks twice.
            drift = (g - self.absorbed) / self.epsilon
            top = highest(drift, self.active)
            self._last_drift = namespace(g).where(self.active, drift - top, 0.0), top
            self._last_g = g
        return self._last_drift

    def is_accurate_at(self, g: Array) -> bool:
        return lowest(self._drift(g)[0]) > -_MAX_DRIFT

    def sweep(self, g: Array, source: Marginal) -> tuple[HalfStep, Array]:
        """Return the rows' response to g, and the column sums of the plan that the two make."""
        drift, top = self._drift(g)
        v = namespace(g).exp(drift)
        if isinstance(source, Hard):
            z, back = self.matrix.round_trip(v, source.weights, divide=True)
            return source.half_step(self._softmins(z, top), self.epsilon), v * back
        z = self.matrix.product(v)
        rows = source.half_step(self._softmins(z, top), self.epsilon)
        return rows, v * self.matrix.transposed_product(rows.mass / _nonzero(z))

    def _softmins(self, z: Array, top: float) -> Array:
        return self.softmins - self.epsilon * (namespace(z).log(_nonzero(z)) + top)

    def scalings(self, g: Array) -> tuple[Array, Array]:
        """Return the u and v for which Q at g is `diag(u) matrix diag(v)`."""
        v = namespace(g).exp(self._drift(g)[0])
        return 1 / _nonzero(self.matrix.product(v)), v


class Streamed:
    """Q recomputed in the log domain at each pass: it needs no memory, and holds at any potential."""

    def __init__(self, geometry: Geometry, weights: Array, epsilon: float, tol: float) -> None:
        self.geometry = geometry
        self.weights = weights
        self.epsilon = epsilon
        self.tol = tol
        self.magnitude = math.inf

    def is_accurate_at(self, g: Array) -> bool:
        return True

    def sweep(self, g: Array, source: Marginal) -> tuple[HalfStep, Array]:
        centre = float(self.weights @ g)
        h = fold_weights(g - centre, self.weights, self.epsilon)
        if self.geometry.has_fast_float32 and self._float32_suffices(h):
            h = h.astype(np.float32)
        mass = source.weights
        if not isinstance(source, Hard):
            mass = source.half_step(finite(self.geometry.softmin(h, self.epsilon)), self.epsilon).mass
        softmins, columns = self._pass(h, centre, mass)
        return source.half_step(softmins, self.epsilon), columns

    def _pass(self, h: Array, centre: float, mass: Array) -> tuple[Array, Array]:
        """Return the soft-mins at `h + centre`, and `mass @ Q`."""
        softmins, columns, _ = self.geometry.sweep(h, self.epsilon, mass, with_cost=False)
        return finite(softmins) - centre, columns

    def _float32_suffices(self, h: Array) -> bool:
        """Exponents round in proportion to the costs and potentials that make them up."""
        if not 1e-20 < self.epsilon < 1e20:
            return False
        if self.magnitude == math.inf:
            self.magnitude = _magnitude(self.geometry, h, self.epsilon)
        size = self.magnitude + np.abs(h).max(where=self.weights > 0, initial=0)
        return bool(_FLOAT32_ERROR * (size / self.epsilon + 100) < self.tol)


Kernel: TypeAlias = Stored | Streamed


def build_kernel(geometry: Geometry, g: Array, weights: Array, epsilon: float, tol: float) -> Kernel:
    """Return the fastest kernel around g that fits in memory and gives marginals accurate within `tol`."""
    h = fold_weights(g, weights, epsilon)
    if isinstance(geometry, Sharded):
        shards = ShardedMatrix(geometry, partial(_shard_matrix, epsilon=epsilon, tol=tol), h, weights)
        return Stored(shards, shards.softmins, g, weights, epsilon)
    if built := _build_matrix(geometry, h, weights, epsilon, tol):
        return Stored(built[1], built[0], g, weights, epsilon)
    return Streamed(geometry.scanning(), weights, epsilon, tol)


def _shard_matrix(
    geometry: Geometry, h: Array, weights: Array, epsilon: float, tol: float
) -> tuple[Array, Products]:
    if built := _build_matrix(geometry, h, weights, epsilon, tol):
        return built
    geometry = geometry.scanning()
    return geometry.softmin(h, epsilon), Recomputed(geometry, h, epsilon, entry_type(geometry, tol))


def fits_dense(geometry: Geometry, dtype: Any) -> bool:
    return math.prod(geometry.sizes) * np.dtype(dtype).itemsize <= working_memory() / 2


def entry_type(geometry: Geometry, tol: float) -> np.dtype:
    return np.dtype(np.float32 if math.prod(geometry.sizes) > _SMALL and tol > _FLOAT32_ERROR else np.float64)


def _build_matrix(
    geometry: Geometry, h: Array, weights: Array, epsilon: float, tol: float
) -> tuple[Array, Products] | None:
    """Return the soft-mins and Q, or None if no form of it fits."""
    is_small = math.prod(geometry.sizes) <= _SMALL
    dtype = entry_type(geometry, tol)
    can_store = fits_dense(geometry, dtype)
    if isinstance(geometry, OnDevice):  # It has neither sparse nor float32 kernels.
        can_store = fits_dense(geometry, np.float64) and (is_small or not geometry.grid)
    elif not is_small or isinstance(geometry, SparseCost):
        if thinned := _thinned_matrix(geometry, h, weights, epsilon, tol):
            return thinned
        can_store &= not isinstance(geometry, Convolution)
    if not can_store:
        return None
    softmins, entries = geometry.kernel_matrix(h, epsilon, dtype)
    return softmins, Matrix(entries, geometry.primitives)


def _thinned_matrix(
    geometry: Geometry, h: Array, weights: Array, epsilon: float, tol: float
) -> tuple[Array, Products] | None:
    """Return the soft-mins and Q in blocks or sparse, or None if neither beats a pass over all pairs."""
    n, m = geometry.sizes
    dtype = entry_type(geometry, tol)
    # Dropping the entries with P_ij < tol × a_i b_j loses less than tol, and in practice far less.
    cutoff = fold_weights(np.zeros(m), weights * tol, 1.0)
    sparse_time = sparse_pass_time(geometry, h, epsilon, cutoff)
    time = min(sparse_time, n * m * (_DENSE_TIME if fits_dense(geometry, dtype) else PAIR_TIME))
    if isinstance(geometry, PointCloud) and time > _LEAST_TIME_IN_BLOCKS * (n + m):
        blocks = geometry.within(tol / 10).blocks(h, epsilon, n_passes=_PASSES)
        if blocks and blocks.time < time:
            in_blocks = BlockMatrix(blocks, dtype)
            return in_blocks.softmins, in_blocks
    return sparse_matrix(geometry, h, epsilon, cutoff) if sparse_time < math.inf else None


def sparse_matrix(geometry: Geometry, h: Array, epsilon: float, cutoff: Array) -> tuple[Array, Matrix]:
    softmins, counts, columns, values = geometry.sparse_kernel(h, epsilon, cutoff)
    return softmins, Matrix.from_rows(geometry, counts, columns, values)


def sparse_pass_time(geometry: Geometry, h: Array, epsilon: float, cutoff: Array) -> float:
    """Return the time of a pass with a sparse kernel, or inf if that would be too full or too large."""
    if isinstance(geometry, SparseCost):
        return 0.0
    n, m = geometry.sizes
    longest = geometry.longest_sparse_row if isinstance(geometry, Convolution) else _MAX_SPARSE_DENSITY * m
    row_length = longest and sparse_row_length(geometry, h, epsilon, cutoff)
    fits = row_length < longest and n * row_length * SPARSE_ENTRY_BYTES < working_memory()
    return _SPARSE_TIME * n * row_length if fits else math.inf


def sparse_row_length(geometry: Geometry, h: Array, epsilon: float, cutoff: Array) -> float:
    """Estimate that of the sparse kernel. Fewer rows are sampled if they are long."""
    sample = _sample_rows(geometry, max(_SAMPLED_ROWS * min(_SAMPLED_COLUMNS, len(h)) // len(h), 4))
    return sample.sparse_kernel(h, epsilon, cutoff)[1].mean()


def _magnitude(geometry: Geometry, h: Array, epsilon: float) -> float:
    """Return the size of the terms that make up a row's soft-min."""
    sample = _sample_rows(geometry)
    size = np.abs(sample.softmin(h, epsilon)).max()
    if isinstance(sample, PointCloud) and not sample.is_low_dimensional:
        size += sample.largest_cost()  # A matrix product rounds a small cost as it does a large one.
    return size


def _sample_rows(geometry: Geometry, count: int = _SAMPLED_ROWS) -> Geometry:
    n = geometry.sizes[0]
    return geometry.take(np.linspace(0, n - 1, min(count, n // 8 + 1)).astype(np.int64))


def _nonzero(sums: Array) -> Array:
    return namespace(sums).where(sums > 0, sums, 1.0)
