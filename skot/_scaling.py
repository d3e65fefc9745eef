"""Bringing masses and magnitudes to where float64 can hold their sums, products and powers."""

import math
from typing import Any

import numpy as np

from skot._typing import Array

# A share of the total mass that its sum rounds away.
NEGLIGIBLE = 1e-15
# A flow carries the rounding of many sums, of which a root or a maximum would make much.
NEGLIGIBLE_FLOW = 1e-13
# Up to this power of two, a magnitude can be multiplied by itself several times.
_SAFE_EXPONENT = 32
# Up to so many values, finding the least one's place is quicker than setting up a reduction.
_MAX_SEARCHED = 4096


def extremes(values: Array) -> tuple[float, float]:
    """Return the least and the largest of some values. Both are NaN if any is."""
    if values.size > _MAX_SEARCHED:
        return float(values.min()), float(values.max())
    return values.item(values.argmin()), values.item(values.argmax())


def without_negligible(masses: Array) -> Array:
    """Set to 0 the masses that no marginal could show. Their ratios and products would underflow."""
    return np.where(masses > NEGLIGIBLE * masses.sum(), masses, 0.0)


def safe_unit(*arrays: Array | float) -> float:
    """Return what to divide by for magnitudes near 1: a power of two, which loses no digit, and mostly 1."""
    largest = max(float(np.abs(one).max(initial=0, where=np.isfinite(one))) for one in arrays)
    exponent = math.frexp(largest)[1] - 1
    return math.ldexp(1.0, exponent) if abs(exponent) > _SAFE_EXPONENT else 1.0


def root_mean_square(values: Array, weights: Array) -> Array:
    """Return it along the last axis, for weights that sum to 1, without overflow or underflow."""
    largest = np.abs(values).max(axis=-1, initial=0, where=weights > 0, keepdims=True)
    shares = np.where(weights > 0, values, 0) / np.where(largest > 0, largest, 1)
    return largest[..., 0] * np.sqrt(shares**2 @ weights)


def power_mean(values: Any, p: float) -> Array:
    """Return the p-th root of the mean p-th power along the first axis, without overflow."""
    largest = np.max(values, axis=0)
    if p == math.inf:
        return largest
    unit = np.where((largest > 0) & (largest < np.inf), largest, 1)
    return (unit * np.mean((values / unit) ** p, axis=0) ** (1 / p)).astype(largest.dtype)
