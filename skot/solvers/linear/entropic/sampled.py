"""Few passes over a kernel that is too large to keep: each leaves a sample of it, on which to iterate.

Entries are drawn in proportion to their mass, and weighted so that the sample is unbiased. Its sums are some
per cent off, but by nearly the same factor at nearby potentials. So the weights are skewed by that factor,
and the sample's problem is solved (defect correction). Only a whole pass ever measures the error.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skot._arrays import quotient
from skot._memory import working_memory
from skot._typing import Array
from skot.backends import compiled
from skot.backends.compiled.jit import vectorised
from skot.backends.compiled.softmax import list_kept
from skot.geometry import PointCloud
from skot.geometry.base import EVERYTHING, Geometry, finite
from skot.geometry.convolution import Convolution
from skot.geometry.on_device import OnDevice
from skot.geometry.spread import sample_by_weight
from skot.numerics.stopping import Budget
from skot.solvers.linear.entropic.kernels import (
    SPARSE_ENTRY_BYTES,
    Kernel,
    Stored,
    Streamed,
    entry_type,
    fits_dense,
)
from skot.solvers.linear.entropic.marginals import Capped
from skot.solvers.linear.entropic.matrices import Matrix
from skot.solvers.linear.entropic.semidual import Iterate, SemiDual
from skot.solvers.linear.problem import Problem

_MIN_ENTRIES_PER_POINT = 30  # of a sample that is of any use
_SAMPLE_TIME = 250.0  # a sample has one entry for this many nanoseconds of a pass
# This share is drawn evenly, for the entries that will matter once the potentials have moved.
_EVEN_SHARE = 0.2
_SCALING_ROUNDS, _MAX_SCALE = 4, 1e15
_GAIN = 0.01  # the share of the error to which the sample's problem is solved
_MAX_SAMPLE_PASSES = 300
_MAX_SETBACKS = 2
_CAUTION = 2.0  # on the last pass's gain, to foretell the next
# The bound on float32's rounding is some ten times too high, so it may be this many times the coming error.
_FLOAT32_ALLOWANCE = 2.0


def subsample(problem: Problem, factor: int) -> tuple[Problem, Geometry] | None:
    """Do as `Problem.coarsen` by drawing points, if the kernel is too large to keep."""
    cloud = problem.geometry
    if not isinstance(cloud, PointCloud) or cloud.forbids or fits_dense(cloud, np.float32):
        return None
    (rows, a), (columns, b) = (
        sample_by_weight(masses / masses.sum(), max(len(masses) // factor, 1))
        for masses in (problem.a, problem.b)
    )
    smaller = replace(
        problem, geometry=cloud.take(rows, columns), a=a * problem.a.sum(), b=b * problem.b.sum()
    )
    return smaller, cloud.T.take(EVERYTHING, rows)


def can_sample(dual: SemiDual, g: Array) -> bool:
    geometry = dual.geometry
    if isinstance(geometry, Convolution | OnDevice) or geometry.primitives is not compiled:
        return False
    return has_ample_sample(geometry) and isinstance(dual.kernel_at(g), Streamed)


def has_ample_sample(geometry: Geometry) -> bool:
    return _sample_size(geometry) >= _MIN_ENTRIES_PER_POINT * sum(geometry.sizes)


def refine_on_samples(
    dual: SemiDual, g: Array, solve: Callable[[SemiDual, Array], Array]
) -> tuple[Array, bool]:
    """Return a better g, and whether it should be good enough. `solve` takes the samples' problems."""
    best = None
    expected_error = 1.0
    n_setbacks = 0
    while n_setbacks <= _MAX_SETBACKS:
        sampler = _Sampler(dual, max(dual.tol, 0 if n_setbacks else _FLOAT32_ALLOWANCE * expected_error))
        current = dual.evaluate(g, sampler)
        if dual.is_finished(current):
            return g, True
        if best is not None and not (current.error < best.error or current.is_no_worse_than(best)):
            g = (g + best.g) / 2
            n_setbacks += 1
            continue
        gain = 1.0 if best is None else current.error / best.error
        n_setbacks += best is not None and gain > 0.5
        best = current
        sample = _SampleDual(dual, current, sampler)
        g = np.where(sample.target.weights > 0, solve(sample, g), current.update)
        del sample
        expected_error = current.error * (max(gain, _GAIN) if gain < 1 else 0.1)
        if _CAUTION * max(gain, _GAIN) * current.error < dual.tol:
            return g, True  # The final check will tell.
    return g if best is None else best.update, False


def _sample_size(geometry: Geometry) -> float:
    pass_time = geometry.pair_time * math.prod(geometry.sizes)
    return min(pass_time / _SAMPLE_TIME, working_memory() / SPARSE_ENTRY_BYTES)


class _Sampler(Streamed):
    """Leaves the sample of its last pass in `matrix`, and that pass's `softmins`."""

    def __init__(self, dual: SemiDual, tol: float) -> None:
        super().__init__(dual.geometry.scanning(), dual.target.weights, dual.epsilon, tol)
        self.size = _sample_size(dual.geometry)
        self.rng = np.random.default_rng(dual.budget.used)
        self.dtype = entry_type(dual.geometry, tol)

    def _pass(self, h: Array, centre: float, mass: Array) -> tuple[Array, Array]:
        geometry = self.geometry
        n, m = geometry.sizes
        # Each row compares its chances with another stretch of one list of draws.
        draws = self.rng.random(2 * m, np.float32)
        offsets = self.rng.integers(m, size=n)
        chances = (1 - _EVEN_SHARE) * self.size * mass
        least_chance = _EVEN_SHARE * self.size / (n * m)

        def task(rows: slice) -> tuple[tuple[Array, ...], Array]:
            entries = np.empty((rows.stop - rows.start, m), self.dtype)
            softmins = compiled.kernel(geometry.cost_rows(rows, h.dtype), h, self.epsilon, entries)
            counts = np.empty(len(entries), np.int64)
            columns, values = np.empty(entries.size + 1, np.int32), np.empty(entries.size)
            size = _draw(entries, chances[rows], least_chance, draws, offsets[rows], counts, columns, values)
            drawn = softmins, counts, columns[:size].copy(), values[:size].copy()
            return drawn, compiled.transposed_product(entries, mass[rows])

        tiles, sums = geometry.map_tiles(task)
        softmins, *rows = map(np.concatenate, zip(*tiles, strict=True))
        self.matrix = Matrix.from_rows(geometry, *rows)
        self.softmins = finite(softmins) - centre
        return self.softmins, sums


class _SampleDual(SemiDual):
    """The problem on a sample, whose weights make up for the sample's errors at `at`."""

    def __init__(self, dual: SemiDual, at: Iterate, sampler: _Sampler) -> None:
        weights = dual.target.weights
        self.sample = Stored(sampler.matrix, sampler.softmins, at.g, weights, dual.epsilon)
        sampled_sums = sampler.matrix.transposed_product(at.rows.mass)
        # Where a column has far less than its due, a lucky draw says little of what it will have.
        added = 1 + quotient(sampled_sums - at.sums, np.maximum(at.sums, at.columns.mass), 0.0)
        skewed = weights * np.minimum(quotient(sampled_sums, at.sums, 1.0), np.where(added > 1, added, 1.0))
        skewed = skewed if skewed.any() else weights
        target = replace(dual.target, weights=skewed / skewed.sum())
        if isinstance(target, Capped):
            target = replace(target, capacity=max(target.capacity * skewed.sum(), 1.0))
        tol = max(_GAIN * at.error, dual.tol / 10)
        super().__init__(
            dual.geometry, dual.source, target, dual.epsilon, tol, Budget(_MAX_SAMPLE_PASSES), store=True
        )

    def kernel_at(self, g: Array) -> Kernel:
        return self.sample

    def is_finished(self, iterate: Iterate) -> bool:
        """Far from where it was drawn, a sample is of no more use."""
        return super().is_finished(iterate) or not self.sample.is_accurate_at(iterate.g)

    def _in_log_domain(self, softmins: Array, faint: Array, f: Array) -> Array:
        return softmins  # These are lower bounds, and the true ones would take a pass.

    def _report(self, error: float) -> None:
        """Its errors are not the problem's."""


@vectorised
def _scale_of_chances(row: Array, count: float) -> float:
    """Return the factor that makes chances of a row's entries, so that about `count` are drawn.

    What the sure entries leave goes to the small ones. Those link the points of a nearly sparse plan.
    """
    scale = row.dtype.type(count)
    for _ in range(_SCALING_ROUNDS):
        n_sure = rest = row.dtype.type(0)
        for j in range(len(row)):
            is_sure = row[j] * scale >= 1
            n_sure += row.dtype.type(is_sure)
            rest += row.dtype.type(0) if is_sure else row[j]
        wanted = min((count - n_sure) / max(rest, 1e-30), _MAX_SCALE)
        if wanted < 1.3 * scale:
            break
        scale = row.dtype.type(wanted)
    return scale


@vectorised
def _draw(
    entries: Array,
    chances: Array,
    least_chance: float,
    draws: Array,
    offsets: Array,
    counts: Array,
    columns: Array,
    values: Array,
) -> int:
    """Draw entries into the layout of `sparse_kernel`, with rows that sum to 1, and return their number."""
    n, m = entries.shape
    keep = np.zeros(m + 7 - (m + 7) % 8, np.uint8)
    start = 0
    for i in range(n):
        row, row_draws = entries[i], draws[offsets[i] :]
        # However light a row is, it gets as many draws again as the even share gives it.
        scale = _scale_of_chances(row, max(chances[i], least_chance * m))
        floor = entries.dtype.type(least_chance)
        for j in range(m):
            keep[j] = (row_draws[j] < row[j] * scale + floor) & (row[j] > 0)
        count = counts[i] = list_kept(keep, columns[start:])
        total = 0.0
        for k in range(start, start + count):
            value = row[np.uint32(columns[k])]
            values[k] = value / min(value * scale + floor, 1.0)
            total += values[k]
        for k in range(start, start + count):
            values[k] /= total
        start += count
    return start
