"""Matrices that a kernel's products run through: stored, computed again each time, or in blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from skot._arrays import is_foreign, namespace, quotient
from skot._memory import working_memory
from skot._typing import Array
from skot.backends import Backend
from skot.backends.threads import MIN_PARALLEL_ENTRIES, map_and_sum, row_slices, thread_count
from skot.geometry.base import Geometry
from skot.geometry.spatial.blocks import Blocks
from skot.geometry.spatial.gauss_transform import GaussTransform
from skot.geometry.spatial.layout import Block

_Task = Callable[[slice, Any], tuple[Any, Any]]


class Products(Protocol):
    """A matrix, by the backends' methods of these names."""

    def product(self, v: Array) -> Array: ...

    def transposed_product(self, u: Array) -> Array: ...

    def round_trip(self, v: Array, w: Array, divide: bool) -> tuple[Array, Array]: ...


class _ByRows(ABC):
    """The backend's products, on runs of rows that threads share."""

    primitives: Backend

    @abstractmethod
    def _map(self, task: _Task) -> tuple[list[Any], Any]:
        """Run `task` on each run and its entries."""

    def product(self, v: Array) -> Array:
        return namespace(v).concat(self._map(lambda _, part: (self.primitives.product(part, v), 0))[0])

    def transposed_product(self, u: Array) -> Array:
        return self._map(lambda rows, part: (None, self.primitives.transposed_product(part, u[rows])))[1]

    def round_trip(self, v: Array, w: Array, divide: bool) -> tuple[Array, Array]:
        z, back = self._map(lambda rows, part: self.primitives.round_trip(part, v, w[rows], divide))
        return namespace(v).concat(z), back


class Matrix(_ByRows):
    """Dense or CSR entries."""

    def __init__(self, entries: Any, primitives: Backend) -> None:
        self.entries, self.primitives = entries, primitives
        self.is_sparse = sparse.issparse(entries)
        n_threads = thread_count() if not is_foreign(entries) and entries.size >= MIN_PARALLEL_ENTRIES else 1
        self.parts = [(rows, _view(entries, rows)) for rows in row_slices(entries.shape[0], n_threads)]

    @classmethod
    def from_rows(cls, geometry: Geometry, counts: Array, columns: Array, values: Array) -> "Matrix":
        index = np.int32 if len(values) < 2**31 else np.int64
        layout = values, columns.astype(index, copy=False), np.append(0, np.cumsum(counts)).astype(index)
        return cls(sparse.csr_array(layout, shape=geometry.sizes), geometry.primitives)

    def _map(self, task: _Task) -> tuple[list[Any], Any]:
        return map_and_sum(lambda part: task(*part), self.parts, len(self.parts))


def _view(entries: Any, rows: slice) -> Any:
    if not sparse.issparse(entries):
        return entries[rows, :]
    starts = entries.indptr[rows.start : rows.stop + 1]
    kept = slice(starts[0], starts[-1])
    layout = entries.data[kept], entries.indices[kept], starts - starts[0]
    return sparse.csr_array(layout, shape=(len(starts) - 1, entries.shape[1]))


class Recomputed(_ByRows):
    def __init__(self, geometry: Geometry, h: Array, epsilon: float, dtype: Any) -> None:
        self.geometry = geometry
        self.primitives = geometry.primitives
        self.h = h
        self.epsilon = epsilon
        self.dtype = dtype

    def _map(self, task: _Task) -> tuple[list[Any], Any]:
        def on_tile(rows: slice) -> tuple[Any, Any]:
            entries = np.empty((rows.stop - rows.start, len(self.h)), self.dtype)
            self.primitives.kernel(self.geometry.cost_rows(rows, np.float64), self.h, self.epsilon, entries)
            return task(rows, entries)

        return self.geometry.map_tiles(on_tile)


class BlockMatrix:
    """Blocks that are not Gauss transforms are stored, while half of the budget lasts."""

    def __init__(self, blocks: Blocks, dtype: Any) -> None:
        self.blocks = blocks
        self.softmins = np.empty(blocks.cloud.sizes[0])
        self.pieces: dict[int, _ByRows | GaussTransform] = {}
        sizes = [0 if one.lattice else len(one.rows) * len(one.columns) for one in blocks.blocks]
        fits = np.cumsum(sizes) * np.dtype(dtype).itemsize <= working_memory() / 2

        def build(number: int, block: Block) -> None:
            if block.lattice:
                self.pieces[number] = transform = blocks.transform(block)
                self.softmins[block.rows] = transform.softmins()
                return
            part, h = blocks.part(block), blocks.h[block.columns]
            if fits[number]:
                self.softmins[block.rows], entries = part.kernel_matrix(h, blocks.epsilon, dtype)
                self.pieces[number] = Matrix(entries, part.primitives)
            else:
                self.softmins[block.rows] = part.softmin(h, blocks.epsilon)
                self.pieces[number] = Recomputed(part, h, blocks.epsilon, dtype)

        blocks.each(build)

    def product(self, v: Array) -> Array:
        z = np.empty(len(self.softmins))

        def task(number: int, block: Block) -> None:
            z[block.rows] = self.pieces[number].product(v[block.columns])

        self.blocks.each(task)
        return z

    def transposed_product(self, u: Array) -> Array:
        return self.blocks.each(lambda number, block: self.pieces[number].transposed_product(u[block.rows]))

    def round_trip(self, v: Array, w: Array, divide: bool) -> tuple[Array, Array]:
        z = np.empty(len(w))

        def task(number: int, block: Block) -> Array:
            piece, rows = self.pieces[number], block.rows
            if isinstance(piece, _ByRows):
                z[rows], back = piece.round_trip(v[block.columns], w[rows], divide)
                return back
            z[rows] = sums = piece.product(v[block.columns])
            return piece.transposed_product(quotient(w[rows], sums, 0.0) if divide else w[rows] * sums)

        return z, self.blocks.each(task)
