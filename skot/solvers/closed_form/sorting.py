"""A sort for projections, which also gives their order: by radix on their place in their own range.

A key has a few more bits than would tell evenly spread values apart, so nearly all values are in order once
their keys are. Insertion mends the rest. Where many share a key, they are sorted again in their own range.
"""

import numpy as np

from skot._typing import Array
from skot.backends.compiled.jit import strict, uncounted

# An item holds a key above a position.
POSITION_BITS = np.uint64(34)
POSITION_MASK = np.uint64(2**34 - 1)
_MAX_KEY_BITS = 30
_SPARE_BITS = 7
_MAX_DIGIT_BITS = 12  # so that the counts stay in the first cache
_FEW = 24  # values that insertion sorts as quickly
_ONE = np.uint64(1)


@strict
def workspace(size: int) -> tuple[Array, Array, Array, Array]:
    """Return what `sort_into` needs for up to so many values: items, as many more, counts and a stack."""
    counts = np.empty((3, 2**_MAX_DIGIT_BITS), np.uint64)
    return (
        np.empty(size, np.uint64),
        np.empty(size, np.uint64),
        counts,
        np.empty((size // _FEW + 1, 2), np.int64),
    )


@strict
def sort_into(out: Array, values: Array, work: tuple[Array, Array, Array, Array]) -> None:
    """Sort finite values. Afterwards `out[k]` is `values[work[0][k] & POSITION_MASK]`."""
    items, spare, counts, stack = work
    for k in range(len(values)):
        out[k] = values[k]
        items[k] = k
    stack[0, 0] = 0
    stack[0, 1] = len(values)
    height = 1
    while height:
        height -= 1
        first = stack[height, 0]
        last = stack[height, 1]
        if last - first > _FEW and not _sort_by_keys(out[first:last], items[first:last], spare, counts):
            continue
        height = _mend(out[first:last], items[first:last], values, stack, height, first)


@uncounted
def _extremes(values: Array) -> tuple[float, float]:
    # Four chains of comparisons run side by side.
    low = high = other_low = other_high = values[-1]
    for k in range(len(values) // 2):
        low = min(low, values[2 * k])
        high = max(high, values[2 * k])
        other_low = min(other_low, values[2 * k + 1])
        other_high = max(other_high, values[2 * k + 1])
    return min(low, other_low), max(high, other_high)


@strict
def _sort_by_keys(values: Array, items: Array, spare: Array, counts: Array) -> bool:
    """Give the items keys from their values, and order them so. Return False if all values are equal."""
    low, high = _extremes(values)
    if low == high:
        return False
    n_bits = min(int(np.log2(len(values))) + _SPARE_BITS, _MAX_KEY_BITS)
    n_digits = 2 if n_bits <= 2 * _MAX_DIGIT_BITS else 3
    width = np.uint64(-(-n_bits // n_digits))
    mask = (_ONE << width) - _ONE
    largest_key = 2.0 ** (n_digits * width) - 1
    # Each digit takes the items to the other array, and the last must leave them in their own.
    here = items if n_digits == 2 else spare[: len(items)]
    there = spare[: len(items)] if n_digits == 2 else items
    for k in range(len(values)):
        key = np.uint64(np.int32((values[k] - low) / (high - low) * largest_key))
        here[k] = (key << POSITION_BITS) | (items[k] & POSITION_MASK)
    counts[:, : mask + _ONE] = 0
    for item in here:
        key = item >> POSITION_BITS
        counts[0, key & mask] += _ONE
        counts[1, (key >> width) & mask] += _ONE
        if n_digits == 3:
            counts[2, key >> (width + width)] += _ONE
    for digit in range(n_digits):
        _deal(here, there, counts[digit, : mask + _ONE], POSITION_BITS + np.uint64(digit) * width, mask)
        here, there = there, here
    return True


@uncounted
def _deal(items: Array, out: Array, counts: Array, shift: np.uint64, mask: np.uint64) -> None:
    """Order the items by one digit, and otherwise as they were."""
    total = np.uint64(0)
    for digit in range(len(counts)):
        count = counts[digit]
        counts[digit] = total
        total += count
    for item in items:
        own = (item >> shift) & mask
        place = counts[own]
        counts[own] = place + _ONE
        out[place] = item


@uncounted
def _mend(out: Array, items: Array, values: Array, stack: Array, height: int, offset: int) -> int:
    """Fetch the items' values, and sort by insertion. Crowds go on the stack; return its new height."""
    for k in range(len(items)):
        out[k] = values[items[k] & POSITION_MASK]
    k = 1
    while k < len(items):
        value = out[np.uint64(k)]
        if value >= out[np.uint64(k - 1)]:
            k += 1
            continue
        item = items[k]
        key = item >> POSITION_BITS
        if k >= _FEW and items[k - _FEW] >> POSITION_BITS == key:
            first = k - _FEW
            while first and items[first - 1] >> POSITION_BITS == key:
                first -= 1
            while k < len(items) and items[k] >> POSITION_BITS == key:
                k += 1
            stack[height, 0] = offset + first
            stack[height, 1] = offset + k
            height += 1
            continue
        place = k
        while place and out[place - 1] > value:
            out[place] = out[place - 1]
            items[place] = items[place - 1]
            place -= 1
        out[place] = value
        items[place] = item
        k += 1
    return height
