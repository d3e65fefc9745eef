"""A cost whose soft-mins and kernels are computed by another array library, on its device."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from skot._arrays import beside, namespace, to_host
from skot._memory import require_room, working_memory
from skot._typing import Array
from skot.backends import CostRows, Formula, reference
from skot.backends.devices import current_device
from skot.backends.threads import row_slices
from skot.geometry.base import EVERYTHING, Coarsening, Geometry, Index
from skot.geometry.grid import Grid
from skot.geometry.matrix import CostMatrix
from skot.geometry.point_cloud import PointCloud

# Whole-array operations want large tiles, and hold about this many bytes for each entry.
_MAX_TILE_ENTRIES = 2**22
_TILE_BYTES = 64


class OnDevice(Geometry):
    """Potentials go in and come out on the device. What only prepares a solve is left to the `host` cost.

    There is none if the costs were computed on the device.
    """

    backend, threadable = "numpy", False

    def __init__(self, operands: CostRows, host: Any = None) -> None:
        self.operands = operands
        self.host = host
        self.dtype = np.dtype(np.float64)
        formula, left, right, _ = operands
        self.sizes = left.shape[0], (left if formula == Formula.STORED else right).shape[1]
        self.forbids = host is not None and host.forbids

    @staticmethod
    def of(host: Geometry, like: Any) -> "OnDevice":
        cloud = host.cloud if isinstance(host, Grid) else host
        if not isinstance(cloud, PointCloud) or cloud.formula is None:
            require_room("On a device, this cost", host.sizes, 8, "backend='numba' need not store it.")
            return OnDevice(CostRows(Formula.STORED, beside(host.matrix(), like)), host)
        formula, left, right, _ = cloud.cost_rows(EVERYTHING, np.float64)
        return OnDevice(CostRows(formula, beside(left, like), beside(right, like)), host)

    def put(self, values: Array) -> Any:
        return beside(values, self.operands.left)

    @cached_property
    def grid(self) -> Grid | None:
        """The host's grid, with the costs along its axes moved here."""
        if not isinstance(self.host, Grid):
            return None
        grid = copy(self.host.using("numpy"))
        grid.__dict__["_axis_costs"] = list(map(self.put, self.host._axis_costs))
        grid.__dict__["T"] = grid  # Both sides are one lattice.
        return grid if self.host.row_axes is self.host.column_axes else None

    @cached_property
    def T(self) -> "OnDevice":
        formula, left, right, _ = self.operands
        is_stored = formula == Formula.STORED
        operands = CostRows(formula, left.T) if is_stored else CostRows(formula, right.T, left.T)
        return OnDevice(operands, self.host and self.host.T)

    def take(self, rows: Index, columns: Index = EVERYTHING) -> "OnDevice":
        return self.of(self._on_host().take(rows, columns), self.operands.left)

    def pair_costs(self, rows: Array, columns: Array) -> Array:
        return self._on_host().pair_costs(rows, columns)

    def c_transform(self, g: Array) -> Array:
        return self._on_host().c_transform(g)

    def _on_host(self) -> Any:
        return self.host or CostMatrix.standing_for(self, to_host(self.operands.left)).using("numba")

    def spread(self, a: Array, b: Array) -> float:
        if self.host is not None:
            return float(self.host.spread(to_host(a), to_host(b)))
        costs = self.operands.left
        a, b = self.put(a), self.put(b)
        costs = costs - a @ costs
        return float(a @ (costs - (costs @ b)[:, None]) ** 2 @ b) ** 0.5

    def coarsen(self, a: Array, b: Array, factor: int) -> Coarsening | None:
        coarse = self.host and self.host.coarsen(a, b, factor)
        like = self.operands.left
        return coarse and coarse._replace(
            geometry=self.of(coarse.geometry, like), prolongation=self.of(coarse.prolongation, like)
        )

    def cost_rows(self, rows: slice, dtype: Any) -> CostRows:
        return self.operands._replace(left=self.operands.left[rows, :])

    def map_tiles(self, task: Any) -> tuple[list[Any], Any]:
        entries = min(_MAX_TILE_ENTRIES, working_memory() / _TILE_BYTES)
        tiles = row_slices(self.sizes[0], 1 + int(self.sizes[0] * self.sizes[1] / entries))
        kept, terms = zip(*map(task, tiles), strict=True)
        return list(kept), sum(terms)

    def softmin(self, h: Any, epsilon: float) -> Any:
        return self.grid.softmin(h, epsilon) if self.grid else super().softmin(h, epsilon)

    def sweep(self, h: Any, epsilon: float, mass: Any, with_cost: bool) -> tuple[Any, Any, Any]:
        return (self.grid.sweep if self.grid else super().sweep)(h, epsilon, mass, with_cost)

    def average(self, h: Any, epsilon: float, values: Any) -> Any:
        if self.grid:
            return self.grid.average(h, epsilon, values)

        def task(rows: slice) -> tuple[Array, int]:
            return reference.soften(h - self.block(rows), epsilon)[1] @ values, 0

        tiles = self.map_tiles(task)[0]
        return namespace(h).concat(tiles)

    def kernel_matrix(self, h: Any, epsilon: float, dtype: Any) -> tuple[Any, Any]:
        tiles = self.map_tiles(lambda rows: (reference.soften(h - self.block(rows), epsilon), 0))[0]
        softmins, entries = map(namespace(h).concat, zip(*tiles, strict=True))
        return softmins, entries


def placed(geometry: Geometry) -> Geometry:
    """Return the cost on the device in use."""
    like = current_device()
    stays = like is None or isinstance(geometry, OnDevice) or geometry.is_approximate
    return geometry if stays else OnDevice.of(geometry, like)


def average(geometry: Geometry, h: Array, epsilon: float, values: Array) -> Array:
    """Return `Q @ values` for arrays on the host, computed on the device in use."""
    there = placed(geometry)
    return to_host(there.average(there.put(h), epsilon, there.put(values.astype(np.float64, copy=False))))
