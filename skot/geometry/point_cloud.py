"""A cost between two sets of points, computed on demand."""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from skot._memory import working_memory
from skot._storage import public
from skot._typing import Array, ArrayLike, Metric
from skot._validation import align_columns, check_points, column_names
from skot.backends import CostRows, Formula
from skot.backends.threads import row_slices
from skot.geometry.base import EVERYTHING, Coarsening, Geometry, Index
from skot.geometry.matrix import CostMatrix
from skot.geometry.metrics import checked_distances, formula_of, paired_costs, resolve_metric, unit_rows
from skot.geometry.spread import sampled_spread, squared_euclidean_spread

# Up to this dimension a cost is cheaper to compute than to read, and a centroid stands well for its cell.
_LOW_DIMENSION = 8
_PAIR_CHUNK_ENTRIES = 2**20


@public("skot.geometry")
class PointCloud(Geometry):
    """The cost `metric(X[i], Y[j])`, which is never stored unless that is faster and fits in memory.

    Parameters
    ----------
    X : array-like of shape (n, d) or (n,)
        Source points. A flat array is points on a line.
    Y : array-like of shape (m, d) or (m,)
        Target points. If both are data frames with the same columns, those are aligned by name.
    metric : str or callable, default="sqeuclidean"
        A SciPy or scikit-learn name, or a function of two rows, which may return `inf` to forbid a
        pair. "sqeuclidean", "euclidean", "cosine" and "cityblock" are the fastest.
    metric_params : dict, default=None
        Keyword arguments of the metric, such as `{"p": 3}` for "minkowski".

    Examples
    --------
    >>> from skot import solve
    >>> from skot.geometry import PointCloud
    >>> solve(PointCloud([[0, 0], [1, 0]], [[3, 4], [4, 4]], metric="euclidean")).cost
    5.0
    """

    def __init__(
        self,
        X: ArrayLike,
        Y: ArrayLike,
        metric: Metric = "sqeuclidean",
        *,
        metric_params: Mapping[str, Any] | None = None,
    ) -> None:
        if (names := column_names(X)) and set(names) == set(column_names(Y) or ()):
            Y = align_columns(Y, names, "Y")
        X, Y = self._note_given(X=X, Y=Y)
        self.X, self.Y = check_points(X, "X"), check_points(Y, "Y")
        if self.X.shape[1] != self.Y.shape[1]:
            raise ValueError(
                f"X and Y must have the same columns; got shapes {self.X.shape} and {self.Y.shape}."
            )
        self.metric, self.metric_params = resolve_metric(metric, metric_params, self.X, self.Y)
        self.sizes, self.dtype = (len(self.X), len(self.Y)), np.result_type(self.X, self.Y)
        self.forbids = callable(metric)

    def between(self, X: Array, Y: Array) -> "PointCloud":
        """Return the same metric between other, already checked, points."""
        twin = copy(self)
        twin.X, twin.Y, twin.sizes = X, Y, (len(X), len(Y))
        return twin

    @cached_property
    def formula(self) -> Formula | None:
        return formula_of(self.metric, self.metric_params)

    @property
    def is_low_dimensional(self) -> bool:
        return self.formula not in (None, Formula.COSINE) and self.X.shape[1] <= _LOW_DIMENSION

    @property
    def has_fast_float32(self) -> bool:
        return self.is_low_dimensional

    @property
    def threadable(self) -> bool:
        return not callable(self.metric)

    @cached_property
    def T(self) -> "PointCloud":
        twin, metric = self.between(self.Y, self.X), self.metric
        twin.__dict__["given"] = {"Y" if name == "X" else "X": array for name, array in self.given.items()}
        if callable(metric):
            twin.metric = lambda y, x, **params: metric(x, y, **params)
        return twin

    def take(self, rows: Index, columns: Index = EVERYTHING) -> "PointCloud":
        return self.between(self.X[rows], self.Y[columns])

    def pair_costs(self, rows: Array, columns: Array) -> Array:
        if self.formula is None:
            pairs = zip(self.X[rows, None], self.Y[columns, None], strict=True)
            return np.array([checked_distances(self.metric, self.metric_params, *p).item() for p in pairs])
        costs = np.empty(len(rows))
        for part in row_slices(max(len(rows), 1), 1 + len(rows) * self.X.shape[1] // _PAIR_CHUNK_ENTRIES):
            costs[part] = paired_costs(self.formula, self.X[rows[part]], self.Y[columns[part]])
        return costs

    def spread(self, a: Array, b: Array) -> float:
        if self.formula == Formula.SQEUCLIDEAN:
            return squared_euclidean_spread(self.X, self.Y, a, b)
        if self.formula == Formula.COSINE:
            return squared_euclidean_spread(unit_rows(self.X), unit_rows(self.Y), a, b) / 2
        return sampled_spread(self, a, b)

    @cached_property
    def _operands(self) -> dict[Any, tuple[Array, Array]]:
        return {}

    def _prepare(self, dtype: Any) -> tuple[Array, Array]:
        X, Y = self.X, self.Y
        if self.formula == Formula.COSINE:
            X, Y = unit_rows(X), unit_rows(Y)
        elif dtype == np.float32 or not self.is_low_dimensional:
            # Rounding to float32 and expanding |x - y|² both lose digits far from the origin.
            centre = Y.mean(axis=0, dtype=np.float64)
            X, Y = X - centre, Y - centre
        return np.ascontiguousarray(X, dtype), np.array(Y.T, dtype, order="C")

    def cost_rows(self, rows: slice, dtype: Any) -> CostRows:
        if self.formula is None:
            return CostRows(
                Formula.STORED, checked_distances(self.metric, self.metric_params, self.X[rows], self.Y)
            )
        dtype = np.dtype(dtype)
        if dtype not in self._operands:
            self._operands[dtype] = self._prepare(dtype)
        left, right = self._operands[dtype]
        return CostRows(self.formula, left[rows], right)

    def for_many_passes(self) -> Geometry:
        # Half of the budget is left for a kernel.
        if self.is_low_dimensional or 8 * len(self.X) * len(self.Y) > working_memory() / 2:
            return self
        stored = CostMatrix.standing_for(self, self.matrix())
        stored.forbids = self.forbids and bool(stored.costs.max() == np.inf)
        return stored

    def coarsen(self, a: Array, b: Array, factor: int) -> Coarsening | None:
        if not self.is_low_dimensional:
            return None
        (X, a), (Y, b) = _merge_neighbours(self.X, a, factor), _merge_neighbours(self.Y, b, factor)
        return Coarsening(self.between(X, Y), a, b, self.between(self.Y, X))


def _merge_neighbours(points: Array, weights: Array, factor: int) -> tuple[Array, Array]:
    """Return the centroids and masses of the cells of a balanced k-d tree, `factor` points to a cell."""
    points, weights = points[weights > 0], weights[weights > 0]
    order = KDTree(points, leafsize=factor).indices
    bounds = np.array([0, len(points)])
    while len(points) > 1.4 * factor * (len(bounds) - 1):
        bounds = np.union1d(bounds, (bounds[:-1] + bounds[1:]) // 2)
    masses = np.add.reduceat(weights[order], bounds[:-1])
    return np.add.reduceat(weights[order, None] * points[order], bounds[:-1]) / masses[:, None], masses
