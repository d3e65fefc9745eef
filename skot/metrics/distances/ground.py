"""Distances that rest on a ground cost between points."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skot._typing import Array, Metric
from skot.backends import Formula
from skot.geometry import CostMatrix, PointCloud
from skot.geometry.base import Geometry
from skot.geometry.metrics import formula_of, resolve_metric
from skot.measures.collection import Collection
from skot.measures.pairs import loop_over_pairs, pairs_of
from skot.metrics.distances.base import Distance
from skot.solvers.linear.exact.small import is_small
from skot.tables.mixed import mixed_points

_MAX_TABULATED_BINS = 1024
# Images that fill this share of their grid are solved on it, one axis at a time.
_MIN_GRID_SHARE = 0.25


@dataclass(frozen=True)
class GroundDistance(Distance):
    metric: Metric = "euclidean"
    metric_params: Mapping[str, Any] | None = None

    @property
    def formula(self) -> Formula | None:
        return formula_of(self.metric, self.metric_params or {})

    def is_symmetric(self, X: Collection) -> bool:
        if X.table is not None:
            return np.array_equal(X.table, X.table.T) and not X.table.diagonal().any()
        return isinstance(self.metric, str) and self.metric != "russellrao"

    def read(self, X: Any, name: str, support: Any = None, like: Any = None, **more: Any) -> Collection:
        """Read a collection. A metric without a compiled formula is tabulated, if the bins are few."""
        found = super().read(X, name, support, like, **more)
        if not found.is_histograms or like is not None or found.table is not None:
            return found
        bins = PointCloud(found.points, found.points, self.metric, metric_params=self.metric_params)
        is_worthwhile = bins.formula is None and len(found.points) <= _MAX_TABULATED_BINS
        return replace(found, table=bins.matrix()) if is_worthwhile else found

    def unmixed(self, X: Any, Y: Any) -> tuple[Self, Any, Any]:
        """Under `metric="mixed"`, return two tables as points, and this distance under its default metric."""
        if not (isinstance(self.metric, str) and self.metric == "mixed") or self.metric_params:
            return self, X, Y
        return replace(self, metric=type(self).metric), *mixed_points(X, Y)

    def calibrated(self, X: Collection, Y: Collection) -> Self:
        if X.table is not None:
            return self
        metric, params = resolve_metric(self.metric, self.metric_params, X.points, Y.points)
        return replace(self, metric=metric, metric_params=params)

    def ground(self, X: Collection, x_atoms: Array, Y: Collection, y_atoms: Array) -> Geometry:
        if X.table is not None:
            return CostMatrix(X.table[np.ix_(x_atoms, y_atoms)])
        return PointCloud(X.points[x_atoms], Y.points[y_atoms], self.metric, metric_params=self.metric_params)

    def pair(self, X: Collection, i: int, Y: Collection, j: int) -> tuple[Geometry, Array, Array]:
        """Return the ground cost between two samples, and their weights."""
        return self.ground(X, X.atoms[X.span(i)], Y, Y.atoms[Y.span(j)]), X.weights_of(i), Y.weights_of(j)

    def transport_pair(self, X: Collection, i: int, Y: Collection, j: int) -> tuple[Geometry, Array, Array]:
        """Likewise, but empty bins may be kept where that lets a solver use the grid."""
        fill = min(len(X.weights_of(i)), len(Y.weights_of(j))) / len(X.points)
        if X.grid and Y.grid and self.formula == Formula.SQEUCLIDEAN and fill >= _MIN_GRID_SHARE:
            return X.grid, X.histogram(i), Y.histogram(j)
        return self.pair(X, i, Y, j)

    def evaluate(
        self,
        X: Collection,
        Y: Collection,
        rows: Array,
        columns: Array,
        loop: Callable[..., None],
        arguments: tuple[Any, ...],
        one_by_one: Callable[[int, int], float],
    ) -> Array:
        """Give small pairs to a compiled `loop`. The others, and its NaNs, are done `one_by_one`."""
        out = np.full(len(rows), np.nan)
        formula = self.formula if X.table is None else Formula.STORED
        if formula is not None:
            loop_over_pairs(loop, pairs_of(X, Y, rows, columns, formula), is_small, *arguments, out)
        for k in np.flatnonzero(np.isnan(out)):
            out[k] = one_by_one(rows[k], columns[k])
        return out
