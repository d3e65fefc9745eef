"""The ground cost between rows of mixed columns, as coordinates whose squared distance it is.

Each column adds about 2 between random rows. A number counts in robust deviations from its median, and never
more than `_REACH` of them. Different categories are 2 apart in cost, and a missing value is a level of its
own: it stands at the median, and costs 1 more against any value that is there.
"""

from typing import NamedTuple

import numpy as np

from skot._frames import CATEGORY
from skot._typing import Array, ArrayLike
from skot.tables.reading import Table, as_columns, read_tables

_REACH = 5.0  # in deviations; no outlier counts for more
# Less frequent levels share one coordinate. Identifiers would otherwise take one a row.
_MAX_LEVELS = 64
_ENOUGH_ROWS = 100_000
# The width of the standard normal from its 10 % to its 90 % quantile.
_NORMAL_WIDTH = 2.563


class MixedCost(NamedTuple):
    centres: Array
    scales: Array
    levels: list[Array | None]  # the codes that have a coordinate; None for a number
    has_gaps: Array

    @classmethod
    def of(cls, table: Table) -> "MixedCost":
        """Take the scales and the levels from a table that pools all the rows to be compared."""
        sample = table.values[:: 1 + len(table.values) // _ENOUGH_ROWS].astype(np.float64)
        centres, scales = np.array([_centre_and_scale(column[~np.isnan(column)]) for column in sample.T]).T
        columns = zip(table.values.T, table.kinds, strict=True)
        levels = [
            frequent_levels(column, _MAX_LEVELS) if kind == CATEGORY else None for column, kind in columns
        ]
        return cls(centres, scales, levels, np.any(np.isnan(table.values), axis=0))

    def block(self, column: int, values: Array) -> Array:
        """Return the coordinates of one column's values."""
        is_missing = np.isnan(values)
        levels = self.levels[column]
        if levels is None:
            deviations = np.where(is_missing, 0, values - self.centres[column]) / self.scales[column]
            parts = [_REACH * np.tanh(deviations / _REACH)]
        else:
            parts = [values[:, None] == levels, ~is_missing & ~np.isin(values, levels)]
        return np.column_stack([*parts, is_missing] if self.has_gaps[column] else parts).astype(np.float64)

    def embed(self, values: Array) -> Array:
        return np.hstack([self.block(column, one) for column, one in enumerate(values.T)])


def mixed_points(X: ArrayLike, Y: ArrayLike) -> tuple[Array, Array]:
    """Return two tables as points, whose Euclidean distances are the mixed ones."""
    table, n = read_tables(as_columns(X), as_columns(Y), ("X", "Y"))
    points = MixedCost.of(table).embed(table.values)
    is_used = np.ptp(points, axis=0) > 0
    points = points[:, is_used] if is_used.any() else points[:, :1]
    return points[:n], points[n:]


def frequent_levels(codes: Array, limit: int) -> Array:
    """Return the most frequent codes, in ascending order. If there are too many, none that occurs once."""
    levels, counts = np.unique(codes[~np.isnan(codes)], return_counts=True)
    if len(levels) <= limit:
        return levels
    order = np.argsort(-counts, kind="stable")[:limit]
    return np.sort(levels[order[counts[order] > 1]])


def _centre_and_scale(values: Array) -> tuple[float, float]:
    if not len(values):
        return 0.0, 1.0
    low, median, high = np.quantile(values, [0.1, 0.5, 0.9])
    if high > low:
        return median, (high - low) / _NORMAL_WIDTH
    # Nearly all values are one, so the others set the unit.
    others = np.abs(values[values != median] - median)
    return median, float(np.median(others)) if len(others) else 1.0
