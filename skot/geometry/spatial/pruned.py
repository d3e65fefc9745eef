"""The primitives of a cost between points, sped up in few dimensions by trees that rule out pairs."""

import math
from abc import abstractmethod
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from skot._typing import Array
from skot.backends import Formula, compiled
from skot.backends.threads import map_and_sum, thread_count
from skot.geometry import metrics
from skot.geometry.base import PAIR_TIME, Coarsening, Geometry
from skot.geometry.spatial.blocks import Blocks
from skot.geometry.spatial.layout import lay_out
from skot.geometry.spatial.search import cheapest_sites
from skot.geometry.spatial.tree import SiteTree

# Trees are built from this many pairs on, in all and for each point.
_MIN_TREE_PAIRS, _MIN_PAIRS_PER_POINT = 2**22, 400
_WORTHWHILE = 0.6  # the share of a scan's time that blocks may take
# A kernel in blocks errs by no more than rounding, unless `within` allows more, and never by much.
_ROUNDING, _MAX_KERNEL_ERROR = 1e-13, 1e-4


@dataclass
class _Side:
    points: Array
    built: SiteTree | None = None

    @property
    def tree(self) -> SiteTree:
        # Before Python 3.12, cached_property would keep two threads from building two trees.
        self.built = self.built or SiteTree(self.points)
        return self.built


class PrunedPairs(Geometry):
    """The part of `PointCloud` that knows where its points lie. Where that is no help, it scans all pairs."""

    X: Any
    Y: Any
    _scans = False

    @cached_property
    @abstractmethod
    def formula(self) -> Formula | None: ...

    @property
    @abstractmethod
    def is_low_dimensional(self) -> bool: ...

    def between(self, X: Array, Y: Array) -> Self:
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
        if self.uses_trees and rows is not columns and not (rows.built or columns.built):
            map_and_sum(lambda side: (side.tree, 0), self._sides, thread_count())
        return rows.tree, columns.tree

    @property
    def uses_trees(self) -> bool:
        """Whether the pairs are so many that ruling some out should pay for the trees."""
        n, m = self.sizes
        is_large = n * m >= max(_MIN_TREE_PAIRS, _MIN_PAIRS_PER_POINT * (n + m))
        return is_large and not self._scans and self.is_low_dimensional and self.primitives is compiled

    def in_tree_order(self) -> Self:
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
        """Return a copy that shares what has been prepared."""
        twin = copy(self)
        twin.__dict__["_sides"] = self._sides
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

    def coarsen(self, a: Array, b: Array, factor: int) -> Coarsening | None:
        if not self.is_low_dimensional:
            return None
        X, a = _merge_neighbours(self.trees[0], a, factor)
        Y, b = _merge_neighbours(self.trees[1], b, factor)
        return Coarsening(self.between(X, Y), a, b, self.between(self.Y, X))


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
