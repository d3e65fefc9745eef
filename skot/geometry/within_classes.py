"""A cost that forbids moves from one class to another."""

from functools import cached_property
from typing import Any

import numpy as np

from skot._labels import aligned
from skot._typing import Array
from skot.backends import CostRows, Formula
from skot.geometry.base import EVERYTHING, Geometry, Index

UNLABELLED = -1


class WithinClasses(Geometry):
    """Another geometry, less the pairs whose two ends have different known classes.

    Mappings build this from `y` and `y_target`.

    Parameters
    ----------
    geometry : PointCloud, Grid or CostMatrix
        The cost of the allowed pairs. Its spread is kept, so `reg` means the same with labels.
    row_classes : array of shape (n,)
    column_classes : array of shape (m,)
        Class indices from 0, and -1 for a point that may pair with any other.

    Examples
    --------
    >>> from skot import solve
    >>> from skot.geometry import PointCloud, WithinClasses
    >>> solve(WithinClasses(PointCloud([0, 1], [0, 1]), [0, 1], [1, 0])).cost
    1.0
    """

    forbids = True

    def __init__(self, geometry: Geometry, row_classes: Array, column_classes: Array) -> None:
        self.geometry = geometry
        self.__dict__["labels"] = rows, columns = geometry.labels
        self.row_classes = np.array(aligned(row_classes, rows, "row_classes", "the cost's rows"))
        column_classes = aligned(column_classes, columns, "column_classes", "the cost's columns")
        self.column_classes = np.array(column_classes)
        self.sizes, self.dtype, self.backend = geometry.sizes, geometry.dtype, geometry.backend
        for classes, size in zip((self.row_classes, self.column_classes), self.sizes, strict=True):
            if classes.shape != (size,) or classes.dtype.kind not in "iu":
                raise ValueError(
                    f"row_classes and column_classes must be integer arrays of lengths {self.sizes}."
                )

    @property
    def _unrestricted(self) -> Geometry:
        return self.geometry.using(self.backend)

    @property
    def threadable(self) -> bool:
        return self.geometry.threadable

    @cached_property
    def T(self) -> "WithinClasses":
        return WithinClasses(self._unrestricted.T, self.column_classes, self.row_classes)

    def take(self, rows: Index, columns: Index = EVERYTHING) -> "WithinClasses":
        part = self._unrestricted.take(rows, columns)
        return WithinClasses(part, self.row_classes[rows], self.column_classes[columns])

    def pair_costs(self, rows: Array, columns: Array) -> Array:
        costs = self.geometry.pair_costs(rows, columns)
        return np.where(classes_clash(self.row_classes[rows], self.column_classes[columns]), np.inf, costs)

    def spread(self, a: Array, b: Array) -> float:
        return self._unrestricted.spread(a, b)

    def cost_rows(self, rows: slice, dtype: Any) -> CostRows:
        costs = self.primitives.block(self.geometry.cost_rows(rows, dtype))
        forbidden = classes_clash(self.row_classes[rows, None], self.column_classes)
        return CostRows(Formula.STORED, np.where(forbidden, np.inf, costs))

    def for_many_passes(self) -> Geometry:
        return WithinClasses(self._unrestricted.for_many_passes(), self.row_classes, self.column_classes)


def classes_clash(first: Array, second: Array) -> Array:
    return (first != second) & (first != UNLABELLED) & (second != UNLABELLED)
