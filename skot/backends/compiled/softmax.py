"""Soft-mins and kernel rows, with one exponential for each pair."""

import math

import numpy as np

from skot._typing import Array
from skot.backends.compiled.costs import cost_row, unpack
from skot.backends.compiled.intrinsics import exp2, larger, minus, over
from skot.backends.compiled.jit import vectorised
from skot.backends.protocol import CostRows, Formula

LOG2_E = math.log2(math.e)
# Binary exponents below which a weight is zero, with room to scale it and stay clear of denormals.
FLOOR_32, FLOOR_64 = -100.0, -600.0

_SKIP = np.empty(0)
_SQEUCLIDEAN = int(Formula.SQEUCLIDEAN)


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
def _fill_gains(
    formula: int, left: Array, right: Array, i: int, h: Array, buffer: Array, gains: Array
) -> float:
    """Write row i of `h - C`, and return its largest. In up to three dimensions, one loop does it all."""
    top = gains.dtype.type(-np.inf)
    if formula != _SQEUCLIDEAN or not 2 <= len(right) <= 3:
        costs = cost_row(formula, left, right, i, buffer)
        for j in range(len(gains)):
            gains[j] = h[j] - costs[j]
            top = larger(top, gains[j])
        return top
    x0, y0 = left[i, 0], right[0]
    x1, y1 = left[i, 1], right[1]
    x2, y2 = left[i, -1], right[-1]
    if len(right) == 2:
        for j in range(len(gains)):
            gains[j] = gain = minus(h[j], (x0 - y0[j]) ** 2 + (x1 - y1[j]) ** 2)
            top = larger(top, gain)
    else:
        for j in range(len(gains)):
            gains[j] = gain = minus(h[j], (x0 - y0[j]) ** 2 + (x1 - y1[j]) ** 2 + (x2 - y2[j]) ** 2)
            top = larger(top, gain)
    return top


@vectorised
def _exponentiate(gains: Array, top: float, rate: float, floor: float, out: Array) -> float:
    total = out.dtype.type(0)
    for j in range(len(out)):
        out[j] = weight = exp2(out.dtype.type(minus(gains[j], top) * rate), floor)
        total += weight
    return total


@vectorised
def _add_rows(weights: Array, sent: Array, columns: Array) -> None:
    """Four rows at a time share the conversion to float64, and the loads and stores of `columns`."""
    largest = max(abs(sent[0]), abs(sent[1]), abs(sent[2]), abs(sent[3]), 1e-300)
    kind = weights.dtype.type
    s0, w0 = kind(sent[0] / largest), weights[0]
    s1, w1 = kind(sent[1] / largest), weights[1]
    s2, w2 = kind(sent[2] / largest), weights[2]
    s3, w3 = kind(sent[3] / largest), weights[3]
    for j in range(len(columns)):
        columns[j] += largest * (s0 * w0[j] + s1 * w1[j] + s2 * w2[j] + s3 * w3[j])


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
    buffer, gains = np.empty_like(h), np.empty_like(h)
    group = np.zeros((4 if len(columns) else 1, m), out.dtype)
    sent = np.zeros(4)
    rate = h.dtype.type(over(LOG2_E, epsilon))
    floor = out.dtype.type(FLOOR_32 if out.itemsize == 4 else FLOOR_64)
    for i in range(n):
        weights = out[i] if len(out) else group[i % len(group)]
        top = _fill_gains(formula, left, right, i, h, buffer, gains)
        total = max(np.float64(_exponentiate(gains, top, rate, floor, weights)), 1.0)
        softmins[i] = -top - epsilon * np.log(total)
        share = 1 / total
        if len(columns):
            sent[i % 4] = mass[i] * share
            if i % 4 == 3 or i == n - 1:
                _add_rows(group, sent, columns)
                sent[:] = 0
        if len(means):
            costs = cost_row(formula, left, right, i, buffer)
            weighted = 0.0
            for j in range(m):
                weighted += weights[j] * (costs[j] if weights[j] > 0 else 0.0)
            means[i] = weighted * share
        for j in range(m if len(out) else 0):
            weights[j] *= out.dtype.type(share)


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
    rate = over(LOG2_E, epsilon)
    start = 0
    for i in range(n):
        top = _fill_gains(formula, left, right, i, h, buffer, gains)
        for j in range(m):
            keep[j] = minus(gains[j], top) > epsilon * cutoff[j]
        kept = columns[start:]
        row = values[start : start + list_kept(keep, kept)]
        for k in range(len(row)):
            buffer[k] = gains[np.uint32(kept[k])]
        total = 0.0
        for k in range(len(row)):
            row[k] = exp2(minus(buffer[k], top) * rate, FLOOR_32)
            total += row[k]
        share = over(1.0, max(total, 1.0))
        for k in range(len(row)):
            row[k] *= share
        softmins[i] = epsilon * np.log(share) - top
        counts[i] = len(row)
        start += len(row)
    return start
