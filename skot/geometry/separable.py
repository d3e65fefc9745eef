"""Soft-mins on a lattice, as matrix products along each axis (Peyré and Cuturi, 2019, Remark 4.17)."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from skot._arrays import is_foreign, namespace
from skot._typing import Array
from skot.backends import Backend, CostRows, Formula, reference
from skot.backends.threads import map_and_sum, row_slices, thread_count

# Factors stay above exp(-340), so no product is denormal; a sum above exp(-300) owes nothing to that floor.
_LOWEST_EXPONENT = -340
_TRUSTED_SUM = math.exp(-300)  # smaller sums may have lost terms to underflow
_MIN_PARALLEL_WORK, _MAX_PART_WORK = 2**20, 2**26
# The log domain vectorises across lines if there are this many, and else along them.
_MIN_LINES_ACROSS = 16
_MAX_LATTICE_DIMENSION = 8


class AxisKernel:
    """`exp(-costs / epsilon)`, for the costs along one axis."""

    def __init__(self, costs: Array, epsilon: float, primitives: Backend) -> None:
        self.costs, self.epsilon, self.primitives = costs, epsilon, primitives
        if not is_foreign(costs):
            self.lowest = np.min(costs, initial=0)
            self.entries = self._exp(self.lowest - costs)

    def _exp(self, gains: Array) -> Array:
        gains *= 1 / self.epsilon
        return np.exp(np.maximum(gains, _LOWEST_EXPONENT, out=gains), out=gains)

    def softmax(self, lines: Array) -> Array:
        """Return minus the soft-mins, as (n_rows, n_lines). Lines that underflow go to the log domain."""
        if is_foreign(lines):  # Picking those lines out would stall a device, so all go.
            return -reference.axis_softmin(lines, self.costs, self.epsilon)
        top = lines.max(axis=1)
        empty = top == -np.inf
        out = self.entries @ self._exp(lines - np.where(empty, 0, top)[:, None]).T
        doubtful = (out.min(axis=0) <= _TRUSTED_SUM) & ~empty
        np.log(out, out=out)
        out *= self.epsilon
        out += top - self.lowest
        if doubtful.any():
            redone = lines[doubtful]
            parts = in_parts(lambda costs: self._softmin(redone, costs), self.costs, len(redone))
            out[:, doubtful] = -np.concatenate(parts)
        return out

    def _softmin(self, lines: Array, costs: Array) -> Array:
        if len(lines) >= _MIN_LINES_ACROSS:
            return self.primitives.axis_softmin(lines, costs, self.epsilon)
        rows = CostRows(Formula.STORED, costs)
        return np.stack([self.primitives.softmin(rows, line, self.epsilon) for line in lines], axis=1)


def softmax_along(kernels: Sequence[AxisKernel], h: Array) -> Array:
    """Return minus the soft-mins of each row of h under the sum of the axes' costs, one column for each."""
    xp = namespace(h)
    n_vectors = h.shape[0]
    # Each step consumes the last axis and puts its result first, so the axes end in their order.
    for kernel in reversed(kernels):
        h = kernel.softmax(xp.reshape(h, (-1, kernel.costs.shape[1])))
    return xp.reshape(h, (-1, n_vectors))


def in_parts(task: Callable[[Array], Any], costs: Array, n_lines: int) -> list[Any]:
    """Run `task` on runs of an axis's costs: shared among threads, and each short enough for Ctrl-C."""
    work = costs.size * n_lines
    n_threads = thread_count() if work >= _MIN_PARALLEL_WORK else 1
    runs = row_slices(len(costs), n_threads * (1 + work // _MAX_PART_WORK))
    return map_and_sum(lambda rows: (task(costs[rows]), 0), runs, n_threads)[0]


class Lattice(NamedTuple):
    axes: tuple[Array, ...]
    positions: Array  # of the points among the nodes, in C order


def lattice_of(points: Array) -> Lattice | None:
    """Recognise points that are, in any order, all the nodes of a lattice."""
    if not 0 < points.shape[1] <= _MAX_LATTICE_DIMENSION:
        return None
    axes, codes = zip(*(np.unique(column, return_inverse=True) for column in points.T), strict=True)
    if math.prod(map(len, axes)) != len(points):
        return None
    positions = np.asarray(np.ravel_multi_index(codes, tuple(map(len, axes))))
    return Lattice(axes, positions) if np.bincount(positions).max() == 1 else None
