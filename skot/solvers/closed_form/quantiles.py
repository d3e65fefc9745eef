"""Samples projected on lines, and their quantile functions (Peyré and Cuturi, 2019, Remark 2.30, §10.4)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_random_state

from skot._memory import working_memory
from skot._scaling import NEGLIGIBLE, NEGLIGIBLE_FLOW
from skot._typing import Array
from skot.backends.compiled.jit import strict
from skot.backends.threads import map_and_sum, row_slices, thread_count
from skot.measures.collection import Collection

# Projections of this many entries stay in cache; each takes about this many bytes while it is sorted.
_RUN_ENTRIES = 2**19
_ENTRY_BYTES = 48
_MIN_PARALLEL_ENTRIES = 2**15


class Quantiles(NamedTuple):
    """For each direction and each sample, the sorted projections and the mass up to each."""

    starts: Array
    values: Array  # (n_directions, n_atoms)
    levels: Array  # the same shape, or one row for all directions if the weights are uniform


def random_directions(count: int, dimension: int, random_state: Any) -> Array:
    """Return unit vectors, each uniform on the sphere, but spread more evenly than independent ones."""
    rng = check_random_state(random_state)
    if dimension == 1:
        return np.ones((1, 1))
    if dimension == 2:
        return half_circle(count, rng.uniform())
    width = min(count, dimension)
    frames = np.linalg.qr(rng.normal(size=(-(-count // width), dimension, width)))[0]
    return np.ascontiguousarray(frames.mT.reshape(-1, dimension)[:count])


def half_circle(count: int, offset: float) -> Array:
    angles = (np.arange(count) + offset) * np.pi / count
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def quantiles_of(X: Collection, samples: Array, directions: Array) -> Quantiles:
    weights = [X.weights_of(i) for i in samples]
    starts = np.cumsum([0, *map(len, weights)])
    is_uniform = all(a.min() == a.max() for a in weights)
    values = np.empty((len(directions), starts[-1]))
    levels = np.empty((1 if is_uniform else len(directions), starts[-1]))
    for i, a, first, last in zip(samples, weights, starts, starts[1:], strict=False):
        projected = np.matmul(directions, X.points_of(i).T, out=values[:, first:last])
        if is_uniform:
            projected.sort()
            levels[0, first:last] = np.arange(1, len(a) + 1) / len(a)
        else:
            order = projected.argsort()
            projected[:] = np.take_along_axis(projected, order, axis=1)
            sums = a[order].cumsum(axis=1)
            np.divide(sums, sums[:, -1:], out=levels[:, first:last])
    return Quantiles(starts, values, levels)


def _by_directions(task: Callable[[Array], Array], directions: Array, n_atoms: int) -> Array:
    """Run `task` on runs of directions that fit the memory budget, and join its outputs along axis 1."""
    n_threads = thread_count() if n_atoms * len(directions) >= _MIN_PARALLEL_ENTRIES else 1
    affordable = working_memory() / (2 * _ENTRY_BYTES)
    n_threads = int(np.clip(affordable // n_atoms, 1, n_threads))
    longest = max(int(min(_RUN_ENTRIES, affordable / n_threads) // n_atoms), 1)
    runs = row_slices(len(directions), n_threads * -(-len(directions) // (longest * n_threads)))
    return np.concatenate(map_and_sum(lambda run: (task(directions[run]), 0), runs, n_threads)[0], axis=1)


def projected_distances(
    X: Collection, Y: Collection, rows: Array, columns: Array, directions: Array, p: float
) -> Array:
    """Return W_p between samples `rows[k]` and `columns[k]` along each direction, as (k, n_directions)."""
    (x_samples, i), (y_samples, j) = (np.unique(side, return_inverse=True) for side in (rows, columns))

    def task(some: Array) -> Array:
        out = np.empty((len(rows), len(some)))
        x, y = quantiles_of(X, x_samples, some), quantiles_of(Y, y_samples, some)
        _line_distances(x, y, i, j, float(p), out)
        return out

    return _by_directions(task, directions, X.sizes[x_samples].sum() + Y.sizes[y_samples].sum())


def quantile_means(X: Collection, directions: Array, n_quantiles: int) -> Array:
    """Average each quantile function over equal shares of the mass; return (k, n_directions, n_quantiles)."""

    def task(some: Array) -> Array:
        out = np.zeros((len(X), len(some), n_quantiles))
        _average(quantiles_of(X, np.arange(len(X)), some), out)
        return out

    return _by_directions(task, directions, len(X.atoms))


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
def _line_distances(x: Quantiles, y: Quantiles, rows: Array, columns: Array, p: float, out: Array) -> None:
    for direction in range(out.shape[1]):
        for k in range(len(rows)):
            first, second = line_of(x, rows[k], direction), line_of(y, columns[k], direction)
            out[k, direction] = line_distance(*first, *second, p)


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
