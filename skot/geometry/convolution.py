"""Costs whose kernel can be applied faster than it can be read, and some rows and columns of one."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np

from skot._arrays import anywhere, at_least, full, namespace
from skot._typing import Array
from skot.backends import CostRows, Formula
from skot.geometry.base import EVERYTHING, Geometry, Index, fold_weights
from skot.geometry.spread import sampled_spread

# Below this share of the columns, looking up pairs is faster than computing whole rows.
_FEW_COLUMNS = 0.1


class Convolution(Geometry):
    """The cost between the nodes of one domain. A subclass overrides `softmin`, on which all rests."""

    shape: tuple[int, ...]  # in which masses may come

    @property
    @abstractmethod
    def longest_sparse_row(self) -> int:
        """The length of row up to which a stored sparse kernel is the faster."""

    @abstractmethod
    def mean_costs(self, h: Array, epsilon: float, softmins: Array) -> Array:
        """Return each row's mean cost under Q."""

    def sweep(self, h: Array, epsilon: float, mass: Array, with_cost: bool) -> tuple[Array, Array, Array]:
        softmins = self.softmin(h, epsilon)
        column_softmins = self.T.softmin(fold_weights(softmins, mass, epsilon), epsilon)
        columns = namespace(h).exp((h - column_softmins) / epsilon)
        return softmins, columns, self.mean_costs(h, epsilon, softmins) if with_cost else full(mass, 0)

    def average(self, h: Array, epsilon: float, values: Array) -> Array:
        xp = namespace(h)
        softmins = self.softmin(h, epsilon)

        def mean_of(part: Array) -> Array:
            if not anywhere(part > 0):
                return full(softmins, 0)
            return xp.exp((softmins - self.softmin(fold_weights(h, part, epsilon), epsilon)) / epsilon)

        # Logarithms need the two signs apart.
        columns = (values[:, k] for k in range(values.shape[1]))
        means = [mean_of(at_least(one, 0.0)) - mean_of(at_least(-one, 0.0)) for one in columns]
        return xp.stack(means, axis=1)


class RowWise(Convolution):
    """A symmetric one whose costs are computed a whole row at a time, by `costs_from`."""

    @abstractmethod
    def costs_from(self, nodes: Array) -> Array: ...

    @property
    def T(self) -> Self:
        return self

    def take(self, rows: Index, columns: Index = EVERYTHING) -> Geometry:
        return Part(self, *(np.arange(self.sizes[0])[index] for index in (rows, columns)))

    def cost_rows(self, rows: slice, dtype: Any) -> CostRows:
        nodes = np.arange(*rows.indices(self.sizes[0]))
        return CostRows(Formula.STORED, self.costs_from(nodes).astype(dtype))


class Part(Geometry):
    def __init__(self, whole: RowWise, rows: Array, columns: Array) -> None:
        self.whole, self.rows, self.columns = whole, rows, columns
        self.sizes = len(rows), len(columns)
        self.dtype = whole.dtype
        self.backend = whole.backend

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
