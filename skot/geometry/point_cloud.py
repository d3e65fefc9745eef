"""A cost between two sets of points, computed on demand."""

import math
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from skot._frames import column_names, row_labels
from skot._labels import aligned_columns
from skot._memory import can_densify, densified, working_memory
from skot._typing import Array, ArrayLike, Metric
from skot._validation import check_points, warn_if_too_small
from skot.backends import CostRows, Formula, compiled
from skot.backends.threads import map_and_sum, row_slices, thread_count
from skot.geometry import metrics
from skot.geometry.base import EVERYTHING, PAIR_TIME, Coarsening, Geometry, Index
from skot.geometry.matrix import CostMatrix
from skot.geometry.sparse_points import SPARSE_METRICS, SparseCosts, check_sparse_points, prepared
from skot.geometry.spatial.blocks import Blocks
from skot.geometry.spatial.layout import lay_out
from skot.geometry.spatial.search import cheapest_sites
from skot.geometry.spatial.tree import SiteTree
from skot.geometry.spread import sampled_spread, squared_euclidean_spread
from skot.tables.mixed import mixed_points

# Up to this dimension a cost is cheaper to compute than to read, and a centroid stands well for its cell.
_LOW_DIMENSION = 8
_PAIR_CHUNK_ENTRIES = 2**20
# Sparse rows up to this width are quicker as dense ones.
_MAX_DENSE_WIDTH = 64
_MAX_PRODUCT_ROWS, _DIRECT_TILE_ENTRIES = 256, 2**21
_CALLED_TIME = 2000.0  # nanoseconds, for a metric in Python
# Trees are built from this many pairs on, in all and for each point.
_MIN_TREE_PAIRS, _MIN_PAIRS_PER_POINT = 2**22, 400
_WORTHWHILE = 0.6  # the share of a scan's time that blocks may take
# A kernel in blocks errs by no more than rounding, unless `within` allows more, and never by much.
_ROUNDING, _MAX_KERNEL_ERROR = 1e-13, 1e-4


@dataclass
class _Side:
    points: Array
    _tree: SiteTree | None = None

    @property
    def tree(self) -> SiteTree:
        # Before Python 3.12, cached_property would keep two threads from building two trees.
        self._tree = self._tree or SiteTree(self.points)
        return self._tree


class PointCloud(Geometry):
    """The cost `metric(X[i], Y[j])`, which is never stored unless that is faster and fits in memory.

    Parameters
    ----------
    X : {array-like, sparse matrix} of shape (n, d) or (n,)
        Source points. A flat array is points on a line. Wide sparse rows stay sparse under "sqeuclidean",
        "euclidean" and "cosine".
    Y : {array-like, sparse matrix} of shape (m, d) or (m,)
        Target points. If both are data frames, their columns are aligned by name.
    metric : str or callable, default="sqeuclidean"
        A SciPy or scikit-learn name, or a function of two rows, which may return `inf` to forbid a
        pair. "sqeuclidean", "euclidean", "cosine" and "cityblock" are the fastest. "mixed" takes raw
        tables, with categories, dates and missing values: it is a squared distance without units, in which
        no outlier counts for more than five deviations.
    metric_params : dict, default=None
        Keyword arguments of the metric, such as `{"p": 3}` for "minkowski".

    Examples
    --------
    >>> from skot import solve
    >>> from skot.geometry import PointCloud
    >>> solve(PointCloud([[0, 0], [1, 0]], [[3, 4], [4, 4]], metric="euclidean")).cost
    5.0
    """

    _scans = False

    def __init__(
        self,
        X: ArrayLike,
        Y: ArrayLike,
        metric: Metric = "sqeuclidean",
        *,
        metric_params: Mapping[str, Any] | None = None,
    ) -> None:
        self.__dict__["labels"] = row_labels(X), row_labels(Y)
        X, Y = self._note_given(X=X, Y=aligned_columns(Y, column_names(X), "Y"))
        if isinstance(metric, str) and metric == "mixed" and not metric_params:
            X, Y = mixed_points(X, Y)
            metric = "sqeuclidean"
        check = check_sparse_points if _stay_sparse(X, Y, metric, metric_params) else check_points
        self.X: Any = check(X, "X")
        self.Y: Any = check(Y, "Y")
        if self.X.shape[1] != self.Y.shape[1]:
            raise ValueError(
                f"X and Y must have the same columns; got shapes {self.X.shape} and {self.Y.shape}."
            )
        if not self.is_sparse:
            warn_if_too_small(self.X, self.Y)
        self.metric, self.metric_params = metrics.resolve_metric(metric, metric_params, self.X, self.Y)
        self.sizes = self.X.shape[0], self.Y.shape[0]
        self.dtype = np.result_type(self.X.dtype, self.Y.dtype)
        self.forbids = callable(metric)

    def between(self, X: Array, Y: Array) -> "PointCloud":
        """Return the same metric between other, already checked, points."""
        twin = copy(self)
        twin.X, twin.Y = X, Y
        twin.sizes = X.shape[0], Y.shape[0]
        if "_sides" in self.__dict__:  # Points that stay keep their tree.
            known = {id(side.points): side for side in self._sides}
            twin.__dict__["_sides"] = tuple(known.get(id(points)) or _Side(points) for points in (X, Y))
        return twin

    @cached_property
    def _sides(self) -> tuple[_Side, _Side]:
        rows = _Side(self.X)
        return rows, rows if self.Y is self.X else _Side(self.Y)

    @property
    def trees(self) -> tuple[SiteTree, SiteTree]:
        rows, columns = self._sides
        if self.uses_trees and rows is not columns:
            map_and_sum(lambda side: (side.tree, 0), self._sides, thread_count())
        return rows.tree, columns.tree

    @property
    def uses_trees(self) -> bool:
        """Whether the pairs are so many that ruling some out should pay for the trees."""
        n, m = self.sizes
        is_large = n * m >= max(_MIN_TREE_PAIRS, _MIN_PAIRS_PER_POINT * (n + m))
        return is_large and not self._scans and self.is_low_dimensional and self.primitives is compiled

    def in_tree_order(self) -> "PointCloud":
        trees = [copy(tree) for tree in self.trees]
        for tree in trees:
            tree.order = np.arange(len(tree.order))
        twin = self.between(trees[0].sites, trees[1].sites)
        twin.__dict__["_sides"] = tuple(_Side(tree.sites, tree) for tree in trees)
        return twin

    @property
    def has_blocks(self) -> bool:
        return self.uses_trees and self.formula == Formula.SQEUCLIDEAN

    def _twin(self) -> Self:
        twin = copy(self)
        twin.__dict__.update(_sides=self._sides, _operands=self._operands)
        return twin

    def within(self, error: float) -> Self:
        if not (self.has_blocks and error > _ROUNDING):
            return self
        twin = self._twin()
        twin.kernel_error = min(error, _MAX_KERNEL_ERROR)
        return twin

    def scanning(self) -> Self:
        twin = self._twin()
        twin._scans = True
        return twin

    def blocks(
        self, h: Array, epsilon: float, cutoff: Array | None = None, n_passes: int = 1
    ) -> Blocks | None:
        """Return the kernel in blocks, if that is faster than to scan all pairs.

        With a `cutoff`, as for `sparse_kernel`, they hold the entries above it, and none is a transform.
        """
        if not (self.has_blocks and h.max() > -np.inf):
            return None
        h = h.astype(np.float64, copy=False)
        # Half of the error is for the entries left out, and half for the transforms.
        error = (self.kernel_error or _ROUNDING) / 2
        floors = np.full(len(h), math.log(error / len(h))) if cutoff is None else np.minimum(cutoff, 0)
        layout = lay_out(
            *self.trees, h, epsilon, -epsilon * floors, error if cutoff is None else None, n_passes
        )
        blocks = Blocks(self.scanning(), layout, h, epsilon)
        return blocks if blocks.time < _WORTHWHILE * PAIR_TIME * math.prod(self.sizes) else None

    def softmin(self, h: Array, epsilon: float) -> Array:
        blocks = self.blocks(h, epsilon)
        return blocks.softmin() if blocks else super().softmin(h, epsilon)

    def sweep(self, h: Array, epsilon: float, mass: Array, with_cost: bool) -> tuple[Array, Array, Array]:
        blocks = self.blocks(h, epsilon)
        return blocks.sweep(mass, with_cost) if blocks else super().sweep(h, epsilon, mass, with_cost)

    def average(self, h: Array, epsilon: float, values: Array) -> Array:
        blocks = self.blocks(h, epsilon)
        return blocks.average(values) if blocks else super().average(h, epsilon, values)

    def sparse_kernel(self, h: Array, epsilon: float, cutoff: Array) -> list[Array]:
        blocks = self.blocks(h, epsilon, cutoff)
        return blocks.sparse_kernel(cutoff) if blocks else super().sparse_kernel(h, epsilon, cutoff)

    def cost_ceiling(self) -> float:
        if not (self.uses_trees and self.formula):
            return super().cost_ceiling()
        rows, columns = self.trees
        widths = np.abs(rows.centres[1:2] - columns.centres[1:2]) + rows.halves[1] + columns.halves[1]
        return float(metrics.paired_costs(self.formula, widths, 0 * widths)[0])

    def _cheapest_table(self, g: Array, k: int, ceiling: Array) -> tuple[Array, Array]:
        found = None
        if self.uses_trees and self.formula:
            points = np.ascontiguousarray(self.X, np.float64)
            found = cheapest_sites(points, self._sides[1].tree, self.formula, g, k, ceiling)
        return found or super()._cheapest_table(g, k, ceiling)

    @property
    def is_sparse(self) -> bool:
        return sparse.issparse(self.X)

    def densified(self) -> "PointCloud":
        """Return this cost between dense rows, for what needs the coordinates themselves."""
        return self.between(densified(self.X, "X"), densified(self.Y, "Y")) if self.is_sparse else self

    @cached_property
    def formula(self) -> Formula | None:
        """The backend's formula, which needs dense rows."""
        return None if self.is_sparse else metrics.formula_of(self.metric, self.metric_params)

    @cached_property
    def _sparse_sides(self) -> tuple[Any, SparseCosts]:
        return prepared(self.X, self.metric), SparseCosts(prepared(self.Y, self.metric), self.metric)

    @property
    def is_low_dimensional(self) -> bool:
        return self.formula not in (None, Formula.COSINE) and self.X.shape[1] <= _LOW_DIMENSION

    @property
    def has_fast_float32(self) -> bool:
        return self.is_low_dimensional or self.formula in (Formula.SQEUCLIDEAN, Formula.COSINE)

    @property
    def pair_time(self) -> float:
        if self.formula is None:
            return _CALLED_TIME if callable(self.metric) else 4 * PAIR_TIME
        return PAIR_TIME + self.X.shape[1] * (0.3 if self.formula == Formula.CITYBLOCK else 0.06)

    @property
    def min_tile_rows(self) -> int:
        if self.is_low_dimensional:  # No costs are stored, so the cache does not limit a tile.
            return max(super().min_tile_rows, _DIRECT_TILE_ENTRIES // self.sizes[1])
        # A matrix product repacks all of Y, which only many rows repay.
        return max(super().min_tile_rows, min(self.X.shape[1], _MAX_PRODUCT_ROWS) if self.formula else 0)

    @property
    def threadable(self) -> bool:
        return not callable(self.metric)

    @cached_property
    def T(self) -> "PointCloud":
        twin = self.between(self.Y, self.X)
        metric = self.metric
        twin.__dict__["given"] = {"Y" if name == "X" else "X": array for name, array in self.given.items()}
        if callable(metric):
            twin.metric = lambda y, x, **params: metric(x, y, **params)
        return twin

    def take(self, rows: Index, columns: Index = EVERYTHING) -> "PointCloud":
        return self.between(
            *(
                side if index is EVERYTHING else side[index]
                for side, index in ((self.X, rows), (self.Y, columns))
            )
        )

    def pair_costs(self, rows: Array, columns: Array) -> Array:
        if self.is_sparse:
            left, right = self._sparse_sides
            n_entries = len(rows) * (1 + left.nnz // left.shape[0])
            parts = row_slices(max(len(rows), 1), 1 + n_entries // _PAIR_CHUNK_ENTRIES)
            return np.concatenate([right.pairs(left[rows[part]], columns[part]) for part in parts])
        if self.formula is None:
            single = zip(self.X[rows, None], self.Y[columns, None], strict=True)
            return np.array(
                [metrics.checked_distances(self.metric, self.metric_params, *p).item() for p in single]
            )
        costs = np.empty(len(rows))
        for part in row_slices(max(len(rows), 1), 1 + len(rows) * self.X.shape[1] // _PAIR_CHUNK_ENTRIES):
            pairs = self.X.take(rows[part], axis=0), self.Y.take(columns[part], axis=0)
            costs[part] = metrics.paired_costs(self.formula, *pairs)
        return costs

    def spread(self, a: Array, b: Array) -> float:
        if self.formula == Formula.SQEUCLIDEAN:
            return squared_euclidean_spread(self.X, self.Y, a, b)
        if self.formula == Formula.COSINE:
            return squared_euclidean_spread(metrics.unit_rows(self.X), metrics.unit_rows(self.Y), a, b) / 2
        return sampled_spread(self, a, b)

    @cached_property
    def _operands(self) -> dict[Any, CostRows]:
        return {}

    def _prepare(self, formula: Formula, dtype: Any) -> CostRows:
        X, Y = self.X, self.Y
        if formula == Formula.COSINE:
            X, Y = metrics.unit_rows(X), metrics.unit_rows(Y)
            if X.any(axis=1).all() and Y.any(axis=1).all():
                # As a squared distance, the cost between nearly parallel rows keeps its digits.
                formula = Formula.SQEUCLIDEAN
                X, Y = X * 0.5**0.5, Y * 0.5**0.5
        if formula != Formula.COSINE and (dtype == np.float32 or not self.is_low_dimensional):
            # Rounding to float32 and expanding |x - y|² both lose digits far from the origin.
            centre = Y.mean(axis=0, dtype=np.float64)
            X, Y = X - centre, Y - centre
        right = np.array(Y.T, dtype, order="C")
        norms = None if self.is_low_dimensional else np.einsum("kj,kj->j", right, right)
        return CostRows(formula, np.ascontiguousarray(X, dtype), right, norms)

    def cost_rows(self, rows: slice, dtype: Any) -> CostRows:
        if self.is_sparse:
            sources, costs = self._sparse_sides
            return CostRows(Formula.STORED, costs.block(sources[rows]))
        if self.formula is None:
            block = metrics.checked_distances(self.metric, self.metric_params, self.X[rows], self.Y)
            return CostRows(Formula.STORED, block)
        dtype = np.dtype(dtype)
        if dtype not in self._operands:
            self._operands[dtype] = self._prepare(self.formula, dtype)
        operands = self._operands[dtype]
        return operands._replace(left=operands.left[rows])

    def for_many_passes(self) -> Geometry:
        # Half of the budget is left for a kernel.
        if self.is_low_dimensional or 8 * math.prod(self.sizes) > working_memory() / 2:
            return self
        stored = CostMatrix.standing_for(self, self.matrix())
        stored.forbids = self.forbids and bool(stored.costs.max() == np.inf)
        return stored

    def coarsen(self, a: Array, b: Array, factor: int) -> Coarsening | None:
        if not self.is_low_dimensional:
            return None
        X, a = _merge_neighbours(self.trees[0], a, factor)
        Y, b = _merge_neighbours(self.trees[1], b, factor)
        return Coarsening(self.between(X, Y), a, b, self.between(self.Y, X))


def _stay_sparse(X: Any, Y: Any, metric: Metric, params: Any) -> bool:
    matrices = [one for one in (X, Y) if sparse.issparse(one) and one.ndim == 2]
    is_wide = any(one.shape[1] > _MAX_DENSE_WIDTH or not can_densify(one) for one in matrices)
    return is_wide and not params and metrics.usual_name(metric) in SPARSE_METRICS


def _merge_neighbours(tree: SiteTree, weights: Array, factor: int) -> tuple[Array, Array]:
    """Return the centroids and masses of the cells of a balanced k-d tree, `factor` points to a cell."""
    weights = weights[tree.order]
    if not weights.all():
        return _merge_neighbours(SiteTree(tree.sites[weights > 0]), weights[weights > 0], factor)
    bounds = np.array([0, len(weights)])
    while len(weights) > 1.4 * factor * (len(bounds) - 1):
        bounds = np.insert(bounds, np.arange(1, len(bounds)), (bounds[:-1] + bounds[1:]) // 2)
    masses = np.add.reduceat(weights, bounds[:-1])
    return np.add.reduceat(weights[:, None] * tree.sites, bounds[:-1]) / masses[:, None], masses
