"""The bounded samples of distinct rows on which a shift is diagnosed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.stats import entropy

from skot._typing import Array
from skot.geometry.spread import draw_by_weight
from skot.geometry.within_classes import UNLABELLED
from skot.measures.labels import class_codes

_N_BINS = 5  # the quantile bins that are a regression's classes
# Whole numbers stored as floats are classes if they take at most so many values.
_MAX_FLOAT_CLASSES = 10
_MAX_CLASSES = 1000  # of any other type; with more, most would have one row in a sample
# The share of each tail that may be outliers.
_TAIL = 0.01


@dataclass(frozen=True)
class Sample:
    positions: Array  # among the rows that were given
    rows: Array  # in float64, with outliers drawn in
    classes: Array  # numbered from 0 without gaps
    weights: Array  # which sum to 1
    noise: Array  # each row's part in the variance of a weighted mean: its weight squared, unless it repeats

    @cached_property
    def mean(self) -> Array:
        return self.weights @ self.rows

    @cached_property
    def variances(self) -> Array:
        return column_variances(self.rows, self.weights)

    @property
    def size(self) -> float:
        """The effective number of rows."""
        return float(1 / self.noise.sum())

    @property
    def shares(self) -> Array:
        return np.bincount(self.classes, self.weights)

    @property
    def plurality(self) -> float:
        """From 0 for at most two classes in effect, to 1 for many."""
        return float(max(1 - 2 / np.exp(entropy(self.shares)), 0))

    @property
    def indicators(self) -> Array:
        return np.eye(self.classes.max() + 1)[self.classes]

    def change_to(self, shares: Array) -> float:
        """Return the total variation between the class shares and these."""
        return float(np.abs(shares - self.shares).sum() / 2)

    def with_shares(self, shares: Array) -> "Sample":
        ratios = (shares / self.shares)[self.classes]
        return replace(self, weights=self.weights * ratios, noise=self.noise * ratios**2)


def column_variances(rows: Array, weights: Array) -> Array:
    # Starting from one of the rows makes the variance of a constant column exactly 0.
    offsets = rows - rows[0]
    return weights @ (offsets - weights @ offsets) ** 2


def draw_sample(
    rows: Array, weights: Array, classes: Array, limit: int | None, rng: np.random.Generator
) -> Sample:
    """Draw about `limit` rows, with more for rare classes than their share, and merge equal ones."""
    positions, masses = draw_by_class(weights / weights.sum(), classes, limit, rng)
    keys = np.column_stack([classes[positions], rows[positions].astype(np.float64) + 0.0])
    keys, first, merged = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    # Whole multiples of one weight stand for repeated rows, as elsewhere in scikit-learn.
    repeats = masses / max(masses.min(), 1e-6 * masses.max())
    are_repeats = np.allclose(repeats, np.maximum(repeats.round(), 1), rtol=0, atol=1e-9)
    noise = masses * masses.min() if are_repeats else masses**2
    codes = np.unique(keys[:, 0], return_inverse=True)[1]
    totals = np.bincount(merged, masses), np.bincount(merged, noise)
    return Sample(positions[first], clipped_columns(keys[:, 1:]), codes, *totals)


def draw_by_class(
    weights: Array, classes: Array, limit: int | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the positions of about `limit` rows, and shares under which each class keeps its own."""
    if limit is None or np.count_nonzero(weights) <= limit:
        return draw_by_weight(weights, None, rng)
    shares = np.bincount(classes, weights)
    members = np.split(np.argsort(classes, kind="stable"), np.cumsum(np.bincount(classes))[:-1])
    positions, masses = [], []
    for label in (present := np.flatnonzero(shares)):
        quota = np.ceil(limit * (0.8 * shares[label] + 0.2 / len(present)))
        drawn, within = draw_by_weight(weights[members[label]], int(quota), rng)
        positions.append(members[label][drawn])
        masses.append(shares[label] * within)
    return np.concatenate(positions), np.concatenate(masses)


def clipped_columns(rows: Array) -> Array:
    """Clip each column at one width beyond its bulk, so that a sentinel such as 9999 sets no mean."""
    tail = int(np.ceil(_TAIL * len(rows)))
    if len(rows) < 10 * tail:
        return rows
    low, high = np.sort(rows, axis=0)[[tail, -1 - tail]]
    width = np.where(high > low, high - low, np.inf)
    return np.clip(rows, low - width, high + width)


def quantile_bins(responses: Array) -> Array:
    """Return classes that stand for a regression's responses, along their first principal axis if several."""
    table = responses.reshape(len(responses), -1).astype(np.float64)
    values = table[:, 0]
    if table.shape[1] > 1:
        deviations = table.std(axis=0)
        table = (table - table.mean(axis=0)) / np.where(deviations > 0, deviations, 1)
        values = table @ np.linalg.eigh(table.T @ table)[1][:, -1]
    edges = np.quantile(values, np.arange(1, _N_BINS) / _N_BINS)
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]


def classes_or_bins(y: Array) -> tuple[Array | None, bool]:
    """Return the classes of the rows, and whether they are bins of a response. None if y gives neither."""
    classes = class_codes(y)
    if classes is not None and classes.max() < (_MAX_FLOAT_CLASSES if y.dtype.kind == "f" else _MAX_CLASSES):
        return classes, False
    try:
        responses = y.astype(np.float64).reshape(len(y), -1)
    except (TypeError, ValueError):
        return None, False
    is_given = np.isfinite(responses).all(axis=1)
    bins = np.full(len(y), UNLABELLED)
    if is_given.any():
        bins[is_given] = quantile_bins(responses[is_given])
    return bins, True
