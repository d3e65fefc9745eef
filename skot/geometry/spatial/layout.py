"""Cutting the kernel of a squared Euclidean cost into blocks, and leaving out what is negligible.

The rows are halved in space again and again. Each part keeps the columns that may matter to it, and is
summed pair by pair or by a Gauss transform. The cut that should take the least time wins.

A column is ruled out against the best one for the centre of a box. The gap between their reduced costs is
affine in the row, so its least value over the box is known.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skot._memory import working_memory
from skot._typing import Array
from skot.backends.compiled.intrinsics import minus, smaller
from skot.backends.compiled.jit import strict, vectorised
from skot.backends.threads import map_and_sum, thread_count
from skot.geometry.base import PAIR_TIME
from skot.geometry.spatial.gauss_transform import Box, Lattice, fastest_lattice
from skot.geometry.spatial.tree import ROUNDING, SiteTree

# Nanoseconds of one thread: to pass over a block; to lay out a block, and for each of its columns.
_BLOCK_TIME = 4e4
_CUT_TIME, _COLUMN_TIME = 6e5, 50.0
_LISTED_BYTES = 64  # of the budget, for each column of each block
# The share of the budget that any part of the rows may take: outliers are few, and need many columns.
_LEAST_SHARE = 1 / 16
_MAX_DEPTH = 80


class Block(NamedTuple):
    rows: Array
    columns: Array
    boxes: tuple[Box, Box]
    lattice: Lattice | None  # None if it is summed pair by pair
    time: float


def total_time(blocks: list[Block]) -> float:
    return sum(block.time for block in blocks)


def lay_out(
    rows: SiteTree,
    columns: SiteTree,
    h: Array,
    epsilon: float,
    margins: Array,
    error: float | None,
    n_passes: int,
) -> list[Block]:
    """Return blocks that hold every pair whose `C_ij - h_j` is within `margins_j` of its row's least.

    Transforms may have this relative `error`; None allows none. The time to cut is spread over `n_passes`.
    """
    heights = -h[columns.order]
    cutter = _Cutter(
        columns.sites, heights, margins[columns.order], epsilon, error, n_passes, working_memory()
    )
    root = _Rows(rows.sites, np.arange(len(rows.sites)), Box(rows.centres[1], rows.halves[1]))
    blocks = cutter.cut(root, np.flatnonzero(heights < np.inf), 0)
    return [one._replace(rows=rows.order[one.rows], columns=columns.order[one.columns]) for one in blocks]


@dataclass
class _Rows:
    points: Array
    chosen: Array
    box: Box
    _parts: "list[_Rows] | None" = None

    def parts(self) -> "list[_Rows]":
        """Cut at the middle and not at the median, which sets outliers apart at once."""
        if self._parts is None:
            axis = int(self.box.halves.argmax())
            sides = np.empty((2, len(self.chosen)), np.int64)
            boxes = np.empty((2, 2, self.points.shape[1]))
            count = _halve(self.points, self.chosen, axis, self.box.centre[axis], sides, boxes)
            members = sides[0, :count], sides[1, : len(self.chosen) - count]
            self._parts = [
                _Rows(self.points, part.copy(), Box(*box))
                for part, box in zip(members, boxes, strict=True)
                if len(part)
            ]
        return self._parts


@dataclass(frozen=True)
class _Cutter:
    sites: Array
    heights: Array
    margins: Array
    epsilon: float
    error: float | None
    n_passes: int
    budget: float

    def cut(self, rows: _Rows, candidates: Array, depth: int) -> list[Block]:
        n = len(rows.chosen)
        columns, box, row_length = self._narrow(rows, candidates)
        whole = Block(rows.chosen, columns, (rows.box, box), None, _BLOCK_TIME + PAIR_TIME * n * len(columns))
        # What cutting further might reach.
        hoped = 1.5 * PAIR_TIME * n * row_length
        lattice = self.error and fastest_lattice(*whole.boxes, n + len(columns), self.epsilon, self.error)
        if lattice:
            hoped = min(hoped, 1.4 * lattice.point_time + 0.3 * lattice.node_time * lattice.is_feasible)
            if lattice.is_feasible and 2 * _BLOCK_TIME + lattice.time < whole.time:
                whole = whole._replace(lattice=lattice, time=2 * _BLOCK_TIME + lattice.time)
        price = 3 * _BLOCK_TIME + (3 * _CUT_TIME + _COLUMN_TIME * len(columns)) / self.n_passes
        is_worth_cutting = whole.time > hoped + price
        if not is_worth_cutting or depth == _MAX_DEPTH or len(rows.parts()) == 1:
            return [whole]
        halves = map_and_sum(
            lambda half: (self.cut(half, columns, depth + 1), 0), rows.parts(), thread_count()
        )[0]
        blocks = halves[0] + halves[1]
        if not any(block.lattice for block in blocks) and self._overfill(blocks, n / len(rows.points)):
            return [whole]
        return min([whole], blocks, key=total_time)

    def _overfill(self, blocks: list[Block], share: float) -> bool:
        """Tell whether the blocks' lists of columns take more than their rows' share of the budget."""
        n_listed = sum(len(block.columns) for block in blocks)
        return _LISTED_BYTES * n_listed > self.budget * max(share, _LEAST_SHARE)

    def _narrow(self, rows: _Rows, candidates: Array) -> tuple[Array, Box, float]:
        """Return the columns that some row may need, their box, and about how many one row needs."""
        quarters = [quarter for half in rows.parts() for quarter in half.parts()]
        boxes = np.array([quarter.box for quarter in quarters])
        kept = np.empty_like(candidates)
        box = np.empty((2, self.sites.shape[1]))
        lengths = np.zeros(len(quarters))
        count = _keep_needed(self.sites, self.heights, self.margins, candidates, boxes, kept, box, lengths)
        row_length = lengths @ [len(quarter.chosen) for quarter in quarters] / len(rows.chosen)
        return kept[:count].copy(), Box(*box), float(row_length)


@strict
def _enclose(points: Array, chosen: Array, box: Array) -> None:
    for k in range(points.shape[1]):
        low = np.inf
        high = -np.inf
        for i in chosen:
            low = min(low, points[np.uint64(i), k])
            high = max(high, points[np.uint64(i), k])
        box[0, k] = centre = (low + high) / 2
        box[1, k] = max(high - centre, centre - low)


@strict
def _halve(points: Array, chosen: Array, axis: int, middle: float, sides: Array, boxes: Array) -> int:
    """Part the chosen points, in their order, box each side, and return the size of the first."""
    count = 0
    for place, i in enumerate(chosen):
        sides[0, count] = sides[1, place - count] = i
        count += points[np.uint64(i), axis] < middle
    _enclose(points, sides[0, :count], boxes[0])
    _enclose(points, sides[1, : len(chosen) - count], boxes[1])
    return count


@vectorised
def _keep_needed(
    sites: Array,
    heights: Array,
    margins: Array,
    candidates: Array,
    boxes: Array,
    kept: Array,
    box: Array,
    lengths: Array,
) -> int:
    """Keep the candidates that a row in one of the boxes may need, and count those that each centre needs."""
    m = len(candidates)
    d = sites.shape[1]
    # Contiguous copies let the loops below vectorise.
    table = np.empty((d + 4, m))
    levels, allowed, reduced, slack = table[d], table[d + 1], table[d + 2], table[d + 3]
    is_needed = np.zeros(m, np.uint8)
    for place in range(m):
        j = np.uint64(candidates[place])
        levels[place], allowed[place] = heights[j], margins[j]
        for k in range(d):
            table[k, place] = sites[j, k]
    for part in range(len(boxes)):
        for place in range(m):
            reduced[place] = slack[place] = 0
        for k in range(d):
            x, y = boxes[part, 0, k], table[k]
            for place in range(m):
                reduced[place] += (x - y[place]) ** 2
        least = np.inf
        for place in range(m):
            slack[place] = ROUNDING * (reduced[place] + abs(levels[place]))
            reduced[place] += levels[place]
            least = smaller(least, reduced[place])
        best = 0
        while reduced[best] > least:
            best += 1
        rounding = slack[best]
        for k in range(d):
            width, y, reference = 2 * boxes[part, 1, k], table[k], table[k, best]
            for place in range(m):
                slack[place] += width * abs(y[place] - reference)
        length = 0
        for place in range(m):
            excess = minus(reduced[place], least) - allowed[place]
            length += excess <= 0
            is_needed[place] |= excess <= slack[place] + rounding
        lengths[part] = length
    count = 0
    for place in range(m):
        kept[count] = candidates[place]
        count += is_needed[place]
    _enclose(sites, kept[:count], box)
    return count
