"""A function of another cost, such as its p-th power."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from skot._typing import Array
from skot.backends import CostRows, Formula
from skot.geometry.base import EVERYTHING, Coarsening, Geometry, Index
from skot.geometry.spread import sampled_spread


class Transformed(Geometry):
    """`function(C)`, entry by entry. The function must keep `inf` as it is."""

    def __init__(self, geometry: Geometry, function: Callable[[Array], Array]) -> None:
        self.geometry, self.function = geometry, function
        self.sizes, self.dtype, self.forbids = geometry.sizes, geometry.dtype, geometry.forbids
        self.threadable = geometry.threadable

    def _of(self, geometry: Geometry) -> "Transformed":
        return Transformed(geometry, self.function)

    @cached_property
    def T(self) -> "Transformed":
        return self._of(self.geometry.T)

    def take(self, rows: Index, columns: Index = EVERYTHING) -> "Transformed":
        return self._of(self.geometry.take(rows, columns))

    def pair_costs(self, rows: Array, columns: Array) -> Array:
        return self.function(self.geometry.pair_costs(rows, columns))

    def spread(self, a: Array, b: Array) -> float:
        return sampled_spread(self, a, b)

    def cost_rows(self, rows: slice, dtype: Any) -> CostRows:
        return CostRows(Formula.STORED, self.function(self.geometry.block(rows)).astype(dtype, copy=False))

    def for_many_passes(self) -> "Transformed":
        return self._of(self.geometry.for_many_passes())

    def coarsen(self, a: Array, b: Array, factor: int) -> Coarsening | None:
        coarse = self.geometry.coarsen(a, b, factor)
        return coarse and coarse._replace(
            geometry=self._of(coarse.geometry), prolongation=self._of(coarse.prolongation)
        )
