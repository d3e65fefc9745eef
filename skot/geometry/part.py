"""Some rows and columns of a symmetric cost that is computed a whole row at a time."""

from functools import cached_property
from typing import Any

import numpy as np

from skot._typing import Array
from skot.backends import CostRows, Formula
from skot.geometry.base import EVERYTHING, Geometry, Index
from skot.geometry.spread import sampled_spread

# Below this share of the columns, looking up pairs is faster than computing whole rows.
_FEW_COLUMNS = 0.1


class Part(Geometry):
    def __init__(self, whole: Any, rows: Array, columns: Array) -> None:
        self.whole, self.rows, self.columns = whole, rows, columns
        self.sizes, self.dtype, self.backend = (len(rows), len(columns)), whole.dtype, whole.backend

    @cached_property
    def T(self) -> "Part":
        return Part(self.whole, self.columns, self.rows)

    def take(self, rows: Index, columns: Index = EVERYTHING) -> "Part":
        return Part(self.whole, self.rows[rows], self.columns[columns])

    def pair_costs(self, rows: Array, columns: Array) -> Array:
        return self.whole.pair_costs(self.rows[rows], self.columns[columns])

    def spread(self, a: Array, b: Array) -> float:
        return sampled_spread(self, a, b)

    def cost_rows(self, rows: slice, dtype: Any) -> CostRows:
        if len(self.columns) < _FEW_COLUMNS * self.whole.sizes[1]:
            costs = self.whole.pair_costs(*np.broadcast_arrays(self.rows[rows, None], self.columns))
        else:
            costs = self.whole.costs_from(self.rows[rows]).take(self.columns, axis=1)
        return CostRows(Formula.STORED, np.ascontiguousarray(costs, dtype))
