"""Which columns of numbers only name something: by the user's word, or by a guess."""

from typing import Any

import numpy as np
from scipy import sparse

from skot._frames import CATEGORY, NUMBER, listed
from skot._typing import Array
from skot.tables.reading import Table

# As many as gradient boosting allows.
_MAX_LEVELS = 255
# Wider tables of whole numbers are counts or pixels.
_MAX_WIDTH = 255
# Up to so many levels are never moved, even if they have an order, as ratings do.
_FEW_LEVELS = 12
_LEAST_ROWS_A_LEVEL = 2
# The share of the target's rows whose value the source must have too.
_LEAST_SHARED = 0.5
# If so much of each domain lies past opposite ends of the other, the values have slid.
_SLID = 0.05
_ENOUGH_ROWS = 4000  # to tell codes from counts


def has_fractions(values: Array) -> bool:
    """Tell whether any value that is there is not whole. The first rows mostly settle it."""
    return any(bool((np.floor(part) < part).any()) for part in (values[:_ENOUGH_ROWS], values))


def declared_categories(declared: Any, table: Table) -> Array | None:
    """Return a mask from `categorical_features`, or None if the columns are to be guessed."""
    width = len(table.kinds)
    if isinstance(declared, str) and declared == "auto":
        return None
    if declared is None or (isinstance(declared, str) and declared == "from_dtype"):
        return np.zeros(width, bool)
    chosen = np.asarray(declared)
    if chosen.ndim == 1 and chosen.dtype == bool and len(chosen) == width:
        return chosen
    if chosen.ndim == 1 and chosen.size and chosen.dtype.kind in "UO":
        if unknown := set(chosen.tolist()) - set(table.labels or ()):
            raise ValueError(f"categorical_features names columns that X lacks: {listed(unknown)}.")
        return np.array([label in chosen.tolist() for label in table.labels or ()])
    are_positions = chosen.dtype.kind in "iu" and np.isin(chosen, np.arange(width)).all()
    if chosen.ndim == 1 and (are_positions or not chosen.size):
        return np.isin(np.arange(width), chosen)
    raise ValueError(
        f"categorical_features must be 'auto', 'from_dtype', None, a mask of the {width} columns, or their "
        f"positions or names; got {declared!r}."
    )


def guess_codes(table: Table, n_source: int) -> tuple[Array, Array]:
    """Mark the columns of numbers that must not move, and those among them whose values have no order."""
    is_held, is_nominal = np.zeros((2, len(table.kinds)), bool)
    if len(table.kinds) > _MAX_WIDTH:
        return is_held, is_nominal
    others = None
    for column in np.flatnonzero(table.has_kind(NUMBER)):
        if not (count := _count_codes(table.values[:, column], n_source)):
            continue
        sample = table.values[:: 1 + len(table.values) // _ENOUGH_ROWS]
        others = _standardised(sample[:, ~table.has_kind(CATEGORY)]) if others is None else others
        own = np.count_nonzero(~table.has_kind(CATEGORY)[:column])
        has_order = count <= 2 or _has_order(sample[:, column], np.delete(others, own, axis=1))
        is_held[column] = count <= _FEW_LEVELS or not has_order
        is_nominal[column] = not has_order
    return is_held, is_nominal


def _count_codes(values: Array, n_source: int) -> int:
    """Return how many codes a column has, or 0 if its values are not what an encoder or a form gives."""
    is_given = ~np.isnan(values)
    given = values[is_given]
    if not len(given) or has_fractions(given):
        return 0
    levels = np.unique(given)
    if set(levels[:3].tolist()) <= {0, 1}:
        return len(levels)
    source, target = values[:n_source][is_given[:n_source]], values[n_source:][is_given[n_source:]]
    is_numbering = levels[0] in (-1, 0, 1) and levels[-1] - levels[0] < 1.1 * len(levels)
    limit = min(_MAX_LEVELS if is_numbering else _FEW_LEVELS, len(given) / _LEAST_ROWS_A_LEVEL)
    # An encoder marks unknown categories with -1.
    return len(levels) if len(levels) <= limit and not _has_slid(source, target[target != -1]) else 0


def _has_slid(source: Array, target: Array) -> bool:
    """Tell whether the target's values are others than the source's, as those of a drifted quantity are."""
    if not (len(source) and len(target)):
        return False
    rising = min(np.mean(target > source.max()), np.mean(source < target.min()))
    falling = min(np.mean(target < source.min()), np.mean(source > target.max()))
    return bool(np.isin(target, source).mean() < _LEAST_SHARED or max(rising, falling) > _SLID)


def _standardised(values: Array) -> Array:
    """Missing values come out as 0, the mean."""
    is_given = ~np.isnan(values)
    means = np.nansum(values, axis=0, dtype=np.float64) / np.maximum(is_given.sum(axis=0), 1)
    centred = np.where(is_given, values - means, 0)
    deviations = centred.std(axis=0)
    return centred / np.where(deviations > 0, deviations, 1)


def _has_order(values: Array, others: Array) -> bool:
    """Tell whether the other columns follow these values along a line, as they would follow a quantity."""
    is_given = ~np.isnan(values)
    levels, codes, counts = np.unique(values[is_given], return_inverse=True, return_counts=True)
    if len(levels) < 3:
        return True
    others = _standardised(others[is_given])
    width = np.count_nonzero(others.any(axis=0))
    sums = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ others
    trend = levels - counts @ levels / len(codes)
    # Each is a chi-squared statistic, less what chance gives it.
    linear = np.sum((trend @ sums) ** 2) / (counts @ trend**2) - width
    between = np.sum(sums**2 / counts[:, None]) - (len(levels) - 1) * width
    return bool(linear > max(5 * np.sqrt(2 * width), between / 2))
