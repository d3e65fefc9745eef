"""The dense coordinates in which two domains of a raw table are compared, and the way back to the table."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skot._arrays import GOLDEN_STEP
from skot._frames import CATEGORY, NUMBER, take_run
from skot._memory import row_runs
from skot._typing import Array, ArrayLike
from skot.tables.codes import declared_categories, guess_codes, has_fractions
from skot.tables.mixed import frequent_levels
from skot.tables.reading import Table, as_rows, read_table
from skot.tables.writing import concatenated, with_numbers

_MAX_LEVELS = 32
# Means that are fewer standard errors apart than this are taken as one.
_DISTINCT_MEANS = 3.0


class Coordinates(NamedTuple):
    """First the columns of numbers, in their own units; then an indicator for each frequent category.

    Times have none: the target nearly always comes later, and no row should be matched by that.
    All fields are plain data, which fitted estimators store as a tuple.
    """

    layout: tuple  # of a `Table` whose one row is missing where a whole column was
    numbers: Array  # the positions of the columns of numbers
    moves: Array  # a mask of those that may move
    is_whole: Array  # a mask of those that have whole values in both domains, and so keep them
    levels: dict[int, Array]  # the codes that have an indicator, by column
    height: float  # of an indicator
    means: Array  # of the source's coordinates, which stand for missing values

    @property
    def are_the_columns(self) -> bool:
        return len(self.numbers) == len(Table(*self.layout).kinds)

    def read(self, X: ArrayLike) -> Array:
        """Return the values of other rows with the source's columns."""
        return read_table(X, "X", like=Table(*self.layout)).values

    def embed(self, values: Array) -> Array:
        points = _expanded(values, self.numbers, self.levels, self.height)
        gaps = np.isnan(points)
        return np.where(gaps, self.means.astype(points.dtype), points) if gaps.any() else points

    def write(self, X: ArrayLike, values: Array, points: Array) -> Any:
        """Return the rows X, which were read as `values`, with their moving columns at these points."""
        columns = self.numbers[self.moves]
        before = values[:, columns]
        moved = points[:, np.flatnonzero(self.moves)]
        stays_whole = self.is_whole[self.moves] & (before == before.round())
        return with_numbers(as_rows(X, "X"), columns, before, np.where(stays_whole, moved.round(), moved))

    def moved(self, X: Any, move: Callable[[Array, slice], Array], convert: Any = None) -> Any:
        """Return the rows X moved, a run at a time: in their own container, or in the one `convert` gives.

        `move` gets the points of a run, and its place in X.
        """
        parts = []
        for run in row_runs(X.shape[0]):
            rows = take_run(X, run)
            values = self.read(rows)
            points = move(self.embed(values), run)
            parts.append(self.write(rows if convert is None else convert(rows), values, points))
        return concatenated(parts)


def learn_coordinates(
    table: Table, n_source: int, categorical_features: Any, is_used: Array | bool = True
) -> tuple[Coordinates, Array]:
    """Return the coordinates of a table that pools two domains, and its rows as complete points."""
    declared = declared_categories(categorical_features, table)
    is_held, is_nominal = guess_codes(table, n_source) if declared is None else (declared, declared)
    table = table.with_categories(is_nominal)
    numbers = np.flatnonzero(table.has_kind(NUMBER) & is_used)
    categories = np.flatnonzero(table.has_kind(CATEGORY) & is_used)
    levels = {int(column): _indicated(table.values[:, column]) for column in categories}
    moves = ~is_held[numbers]
    for side in np.split(table.values, [n_source]):
        if len(side):  # A column that one domain lacks gives no sign of where to go.
            moves &= ~np.isnan(side).all(axis=0)[numbers]
    values = _filled(table.values, n_source)
    deviations = values[:n_source, numbers].std(axis=0) if levels else np.zeros(0)
    height = float(np.median(deviations[deviations > 0])) if deviations.any() else 1.0
    points = _expanded(values, numbers, levels, height)
    is_whole = np.array([not has_fractions(values[:, column]) for column in numbers], bool)
    layout = tuple(table._replace(values=np.where(np.isnan(table.values).all(axis=0), np.nan, 0.0)[None]))
    means = points[:n_source].mean(axis=0)
    coordinates = Coordinates(layout, numbers, moves, is_whole, levels, height, means)
    return coordinates, points


def _indicated(codes: Array) -> Array:
    levels = frequent_levels(codes, _MAX_LEVELS)
    # One indicator says all of two levels.
    return levels[1:] if len(levels) == 2 else levels


def _expanded(values: Array, numbers: Array, levels: dict[int, Array], height: float) -> Array:
    if len(numbers) == values.shape[1]:
        return values
    blocks = [values[:, numbers]]
    for column, codes in levels.items():
        own = values[:, column, None]
        blocks.append(np.where(np.isnan(own), np.nan, height * (own == codes)))
    points = np.hstack(blocks)
    return points if points.shape[1] else np.zeros((len(values), 1))


def _filled(values: Array, n_source: int) -> Array:
    """Fill each gap with a value that its column has elsewhere, so that means and spreads are kept.

    Donors come from both domains unless those differ, or the noise of a few values would pass for a shift.
    """
    has_gaps = np.flatnonzero(np.isnan(values).any(axis=0))
    values = values.copy() if len(has_gaps) else values
    for column in (values[:, position] for position in has_gaps):
        sides = column[:n_source], column[n_source:]
        donors = [side[~np.isnan(side)] for side in sides]
        if not _differ(*donors):
            donors = [np.concatenate(donors)] * 2
        for side, given in zip(sides, donors, strict=True):
            gaps = np.flatnonzero(np.isnan(side))
            # Golden-ratio steps deal out the quantiles evenly, whatever the rows are sorted by.
            ranks = np.argsort(np.argsort(gaps * GOLDEN_STEP % 1))
            side[gaps] = np.sort(given)[(2 * ranks + 1) * len(given) // (2 * len(gaps))] if len(given) else 0
    return values


def _differ(first: Array, second: Array) -> bool:
    if not (len(first) and len(second)):
        return False
    variance = np.concatenate([first, second]).var() * (1 / len(first) + 1 / len(second))
    return bool((first.mean() - second.mean()) ** 2 > _DISTINCT_MEANS**2 * variance)
