"""Samples projected on lines, and their quantile functions (Peyré and Cuturi, 2019, Remark 2.30, §10.4)."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_random_state

from skot._memory import working_memory
from skot._scaling import NEGLIGIBLE, NEGLIGIBLE_FLOW
from skot._typing import Array
from skot.backends.compiled.jit import strict, uncounted, vectorised
from skot.backends.threads import map_and_sum, row_slices, thread_count
from skot.measures.collection import Collection
from skot.solvers.closed_form.sorting import POSITION_MASK, sort_into, workspace

# Projections of this many entries stay in cache; each takes about this many bytes while it is sorted.
_RUN_ENTRIES = 2**19
_ENTRY_BYTES = 48
# Shorter runs reuse their memory, where longer ones get fresh pages. But each sample costs a call a run.
_RUN_ENTRIES_A_SAMPLE = 2**15
# With fewer in a run, projecting spends its time on reading the points.
_LEAST_DIRECTIONS = 5
_MIN_PARALLEL_ENTRIES = 2**15
_MAX_REMEMBERED_ENTRIES = 2**16


class Quantiles(NamedTuple):
    """For each direction and each sample, the sorted projections and the mass up to each."""

    starts: Array
    values: Array  # (n_directions, n_atoms)
    levels: Array  # the same shape, or one row for all directions if the weights are uniform


def random_directions(count: int, dimension: int, random_state: Any) -> Array:
    """Return unit vectors, each uniform on the sphere, but spread more evenly than independent ones."""
    # Seeding and drawing take as long as comparing two small samples.
    if isinstance(random_state, int) and count * dimension <= _MAX_REMEMBERED_ENTRIES:
        return _remembered_directions(count, dimension, random_state).copy()
    return _draw_directions(count, dimension, random_state)


def _draw_directions(count: int, dimension: int, random_state: Any) -> Array:
    rng = check_random_state(random_state)
    if dimension == 1:
        return np.ones((1, 1))
    if dimension == 2:
        return half_circle(count, rng.uniform())
    width = min(count, dimension)
    frames = np.linalg.qr(rng.normal(size=(-(-count // width), dimension, width)))[0]
    return np.ascontiguousarray(frames.mT.reshape(-1, dimension)[:count])


_remembered_directions = lru_cache(maxsize=8)(_draw_directions)


def half_circle(count: int, offset: float) -> Array:
    angles = (np.arange(count) + offset) * np.pi / count
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def quantiles_of(X: Collection, samples: Array, directions: Array) -> Quantiles:
    return Samples(X, samples).quantiles(directions)


class Samples:
    """Some samples of a collection, with what all directions share."""

    def __init__(self, X: Collection, samples: Array) -> None:
        self.points = [X.points_of(i) for i in samples]
        weights = [X.weights_of(i) for i in samples]
        self.starts = np.cumsum([0, *map(len, weights)])
        self.is_uniform = all(a.min() == a.max() for a in weights)
        if self.is_uniform:
            self.levels = np.concatenate([np.arange(1, len(a) + 1) / len(a) for a in weights])[None]
        else:
            self.weights = np.concatenate(weights)

    def quantiles(self, directions: Array, project: Callable[..., Array] = np.matmul) -> Quantiles:
        values = np.empty((len(directions), self.starts[-1]))
        for points, (first, last) in zip(self.points, pairwise(self.starts.tolist()), strict=True):
            projected = project(directions, points.T, out=values[:, first:last])
            if self.is_uniform:  # NumPy's sort is the quicker, unless the order is needed too.
                projected.sort()
        if self.is_uniform:
            return Quantiles(self.starts, values, self.levels)
        quantiles = Quantiles(self.starts, values, np.empty_like(values))
        _sort_with_weights(quantiles, self.weights)
        return quantiles


@strict
def _sort_with_weights(quantiles: Quantiles, weights: Array) -> None:
    starts, values, levels = quantiles
    work = workspace(np.diff(starts).max())
    for direction in range(len(values)):
        for sample in range(len(starts) - 1):
            first = starts[sample]
            last = starts[sample + 1]
            line = values[direction, first:last]
            sums = levels[direction, first:last]
            masses = weights[first:last]
            for k in range(len(line)):  # The levels' room is free until the order is known.
                sums[k] = line[k]
            sort_into(line, sums, work)
            total = 0.0
            for k in range(len(line)):
                total += masses[work[0][k] & POSITION_MASK]
                sums[k] = total
            for k in range(len(line)):
                sums[k] /= total


def by_directions(task: Callable[[Array], Array], directions: Array, *sides: Samples) -> Array:
    """Run `task` on runs of directions that fit the memory budget, and join its outputs along axis 1."""
    n_atoms = sum(int(side.starts[-1]) for side in sides)
    run_entries = min(_RUN_ENTRIES, _RUN_ENTRIES_A_SAMPLE * sum(len(side.points) for side in sides))
    n_threads = thread_count() if n_atoms * len(directions) >= _MIN_PARALLEL_ENTRIES else 1
    affordable = working_memory() / (2 * _ENTRY_BYTES)
    n_threads = int(np.clip(affordable // n_atoms, 1, n_threads))
    wanted = max(run_entries // n_atoms, _LEAST_DIRECTIONS)
    longest = max(int(min(wanted, affordable / n_threads // n_atoms)), 1)
    runs = row_slices(len(directions), n_threads * -(-len(directions) // (longest * n_threads)))
    return np.concatenate(map_and_sum(lambda run: (task(directions[run]), 0), runs, n_threads)[0], axis=1)


def projected_distances(
    X: Collection, Y: Collection, rows: Array, columns: Array, directions: Array, p: float
) -> Array:
    """Return W_p between samples `rows[k]` and `columns[k]` along each direction, as (k, n_directions)."""
    (x_samples, i), (y_samples, j) = (np.unique(side, return_inverse=True) for side in (rows, columns))
    x = Samples(X, x_samples)
    y = Samples(Y, y_samples)
    are_uniform = x.is_uniform and y.is_uniform

    def task(some: Array) -> Array:
        out = np.empty((len(rows), len(some)))
        _line_distances(x.quantiles(some), y.quantiles(some), i, j, float(p), are_uniform, out)
        return out

    return by_directions(task, directions, x, y)


def quantile_means(X: Collection, directions: Array, n_quantiles: int) -> Array:
    """Average each quantile function over equal shares of the mass; return (k, n_directions, n_quantiles)."""
    samples = Samples(X, np.arange(len(X)))

    def task(some: Array) -> Array:
        out = np.zeros((len(X), len(some), n_quantiles))
        _average(samples.quantiles(some), out)
        return out

    return by_directions(task, directions, samples)


def row_quantile_means(values: Array, weights: Array, n_quantiles: int) -> Array:
    """Likewise for each row of a matrix, whose columns have these weights."""
    if weights.min() == weights.max():
        ordered = np.sort(values)
        sums = np.arange(1.0, len(weights) + 1)[None]
    else:
        order = values.argsort()
        ordered = np.take_along_axis(values, order, axis=1)
        sums = weights[order].cumsum(axis=1)
    out = np.zeros((1, len(values), n_quantiles))
    _average(Quantiles(np.array([0, len(weights)]), ordered, sums / sums[:, -1:]), out)
    return out[0]


@strict
def line_of(quantiles: Quantiles, sample: int, direction: int) -> tuple[Array, Array]:
    first, last = quantiles.starts[sample], quantiles.starts[sample + 1]
    levels = quantiles.levels[min(direction, len(quantiles.levels) - 1)]
    return quantiles.values[direction, first:last], levels[first:last]


@strict
def _line_distances(
    x: Quantiles, y: Quantiles, rows: Array, columns: Array, p: float, are_uniform: bool, out: Array
) -> None:
    for direction in range(out.shape[1]):
        for k in range(len(rows)):
            first, second = line_of(x, rows[k], direction), line_of(y, columns[k], direction)
            if are_uniform and p in (1.0, 2.0):
                out[k, direction] = _uniform_distance(first[0], second[0], p)
            else:
                out[k, direction] = line_distance(*first, *second, p)


@vectorised
def _uniform_distance(x: Array, y: Array, p: float) -> float:
    """Return W_1 or W_2 between sorted values of equal weights, whose plan needs no search."""
    if len(x) < len(y):
        x, y = y, x
    total = 0.0
    if len(x) == len(y):
        mass = 1 / len(x)
        for i in range(len(x)):
            total += _term(mass, x[i] - y[i], p)
        return total if p == 1 else np.sqrt(total)
    # In units of 1 / (n m), each x sends m and each y takes n. So an x meets one y, or two.
    n = len(x)
    m = len(y)
    unit = 1 / (n * m)
    j = 0
    room = n
    for i in range(n):
        sent = min(m, room)
        here = _term(sent * unit, x[i] - y[np.uint64(j)], p)
        total += here + _term((m - sent) * unit, x[i] - y[np.uint64(min(j + 1, m - 1))], p)
        is_full = room <= m
        j += is_full
        room += is_full * n - m
    return total if p == 1 else np.sqrt(total)


@uncounted
def _term(mass: float, gap: float, p: float) -> float:
    return mass * abs(gap) * (abs(gap) if p == 2 else 1.0)


@strict
def line_distance(x: Array, x_levels: Array, y: Array, y_levels: Array, p: float) -> float:
    if p in (1.0, 2.0):
        total = _integrate(x, x_levels, y, y_levels, p, 1.0)
        return total if p == 1 else np.sqrt(total)
    # High powers are taken of shares of the largest gap, so that they cannot overflow.
    largest = _integrate(x, x_levels, y, y_levels, np.inf, 1.0)
    if p == np.inf or largest == 0:
        return largest
    return largest * _integrate(x, x_levels, y, y_levels, p, largest) ** (1 / p)


@strict
def _integrate(x: Array, x_levels: Array, y: Array, y_levels: Array, p: float, unit: float) -> float:
    """Walk up both quantile functions, summing the p-th powers of their gaps, or keeping the largest."""
    i, j = np.uint64(0), np.uint64(0)
    reached = 0.0
    total = 0.0
    while i < len(x) and j < len(y):
        x_level = x_levels[i]
        y_level = y_levels[j]
        gap = abs(x[i] - y[j])
        level = min(x_level, y_level)
        mass = level - reached
        reached = level
        if p == 2:
            total += mass * gap * gap if mass > NEGLIGIBLE else 0.0
        elif p == 1:
            total += mass * gap
        elif mass > NEGLIGIBLE_FLOW:
            total = max(total, gap) if p == np.inf else total + mass * (gap / unit) ** p
        i += np.uint64(x_level <= y_level)
        j += np.uint64(y_level <= x_level)
    return total


@strict
def _average(quantiles: Quantiles, out: Array) -> None:
    n_samples, n_directions, n_shares = out.shape
    for sample in range(n_samples):
        for direction in range(n_directions):
            values, levels = line_of(quantiles, sample, direction)
            i = share = 0
            reached = 0.0
            while i < len(values) and share < n_shares:
                level = min(levels[i] * n_shares, share + 1.0)
                out[sample, direction, share] += (level - reached) * values[i]
                i = i + (levels[i] * n_shares <= level)
                share = share + (share + 1 <= level)
                reached = level
