"""Soft-mins and kernel rows, with one exponential for each pair."""

import math

import numpy as np

from skot._typing import Array
from skot.backends.compiled.costs import cost_row, unpack
from skot.backends.compiled.intrinsics import exp2, larger, minus
from skot.backends.compiled.jit import vectorised
from skot.backends.protocol import CostRows

LOG2_E = math.log2(math.e)
# Binary exponents below which a weight is zero, with room to scale it and stay clear of denormals.
FLOOR_32, FLOOR_64 = -100.0, -600.0

_SKIP = np.empty(0)


def softmin(rows: CostRows, h: Array, epsilon: float) -> Array:
    return kernel(rows, h, epsilon, np.empty((0, 0), h.dtype))


def kernel(rows: CostRows, h: Array, epsilon: float, out: Array) -> Array:
    softmins = np.empty(len(rows.left))
    _soften(*unpack(rows), h, epsilon, _SKIP, softmins, _SKIP, _SKIP, out)
    return softmins


def sweep(
    rows: CostRows, h: Array, epsilon: float, mass: Array, with_cost: bool
) -> tuple[Array, Array, Array]:
    softmins = np.empty(len(mass))
    columns = np.zeros(len(h))
    means = np.zeros(len(mass))
    no_kernel = np.empty((0, 0), h.dtype)
    _soften(*unpack(rows), h, epsilon, mass, softmins, columns, means if with_cost else _SKIP, no_kernel)
    return softmins, columns, means


def sparse_kernel(
    rows: CostRows, h: Array, epsilon: float, cutoff: Array
) -> tuple[Array, Array, Array, Array]:
    n, m = len(rows.left), len(h)
    softmins, counts = np.empty(n), np.empty(n, np.int64)
    columns, values = np.empty(n * m + 1, np.int32), np.empty(n * m)
    size = _truncate(*unpack(rows), h, epsilon, cutoff, softmins, counts, columns, values)
    return softmins, counts, columns[:size].copy(), values[:size].copy()


@vectorised
def _largest_gain(h: Array, costs: Array) -> float:
    top = h[0] - costs[0]
    for j in range(len(h)):
        top = larger(top, h[j] - costs[j])
    return top


@vectorised
def _exponentiate(h: Array, costs: Array, top: float, rate: float, floor: float, out: Array) -> float:
    total = out.dtype.type(0)
    for j in range(len(out)):
        out[j] = exp2(out.dtype.type(minus(minus(h[j], costs[j]), top) * rate), floor)
        total += out[j]
    return total


@vectorised
def _soften(
    formula: int,
    left: Array,
    right: Array,
    h: Array,
    epsilon: float,
    mass: Array,
    softmins: Array,
    columns: Array,
    means: Array,
    out: Array,
) -> None:
    """Serve `softmin`, `sweep` and `kernel`; an empty `columns`, `means` or `out` skips its part.

    Exponents have the precision of `h`, and exponentials that of `out`.
    """
    n, m = len(left), len(h)
    buffer = np.empty_like(h)
    weights = np.empty(m, out.dtype)
    rate = h.dtype.type(LOG2_E / epsilon)
    floor = out.dtype.type(FLOOR_32 if out.itemsize == 4 else FLOOR_64)
    for i in range(n):
        costs = cost_row(formula, left, right, i, buffer)
        top = _largest_gain(h, costs)
        total = max(np.float64(_exponentiate(h, costs, top, rate, floor, weights)), 1.0)
        softmins[i] = -top - epsilon * np.log(total)
        share = 1 / total
        if len(columns):
            sent = mass[i] * share
            for j in range(m):
                columns[j] += sent * weights[j]
        if len(means):
            weighted = 0.0
            for j in range(m):
                weighted += weights[j] * (costs[j] if weights[j] > 0 else 0.0)
            means[i] = weighted * share
        if len(out):
            row = out[i]
            for j in range(m):
                row[j] = weights[j] * share


@vectorised
def list_kept(keep: Array, out: Array) -> int:
    """List the places of the bytes that are set. Their number is a multiple of 8, to skip eight at a time."""
    words = keep.view(np.uint64)
    count = np.uint64(0)
    for word in range(len(words)):
        if words[word]:
            for j in range(8 * word, 8 * word + 8):
                out[count] = j
                count += keep[np.uint64(j)]
    return int(np.int64(count))


@vectorised
def _truncate(
    formula: int,
    left: Array,
    right: Array,
    h: Array,
    epsilon: float,
    cutoff: Array,
    softmins: Array,
    counts: Array,
    columns: Array,
    values: Array,
) -> int:
    n, m = len(left), len(h)
    buffer, gains = np.empty(m), np.empty(m)
    keep = np.zeros(m + 7 - (m + 7) % 8, np.uint8)
    rate = LOG2_E / epsilon
    start = 0
    for i in range(n):
        costs = cost_row(formula, left, right, i, buffer)
        top = _largest_gain(h, costs)
        for j in range(m):
            keep[j] = minus(minus(h[j], costs[j]), top) > epsilon * cutoff[j]
        kept = columns[start:]
        row = values[start : start + list_kept(keep, kept)]
        for k in range(len(row)):
            column = np.uint32(kept[k])
            gains[k] = h[column] - costs[column]
        total = 0.0
        for k in range(len(row)):
            row[k] = exp2((gains[k] - top) * rate, FLOOR_32)
            total += row[k]
        share = 1 / max(total, 1.0)
        for k in range(len(row)):
            row[k] *= share
        softmins[i] = epsilon * np.log(share) - top
        counts[i] = len(row)
        start += len(row)
    return start
