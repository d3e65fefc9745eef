"""The one reader of tables whose columns may be numbers, categories or times, with values missing."""

from collections.abc import Iterator
from itertools import repeat
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skot import _frames
from skot._arrays import to_host
from skot._frames import CATEGORY, NUMBER, OTHER, TIME
from skot._memory import densified, require_dense_room
from skot._typing import Array, ArrayLike
from skot._validation import LARGEST_COORDINATE


class Table(NamedTuple):
    values: Array  # floats, with NaN where missing; a category stands as its place among the column's levels
    kinds: list[str]
    levels: list[list[Any]]  # empty but for categories
    labels: list[Any] | None  # of a data frame's columns

    def take(self, rows: Any) -> "Table":
        return self._replace(values=self.values[rows])

    def label(self, column: int) -> Any:
        return column if self.labels is None else self.labels[column]

    def has_kind(self, kind: str) -> Array:
        return np.array(self.kinds) == kind

    def with_categories(self, is_category: Array) -> "Table":
        """Take the values of these columns as mere names."""
        if not len(columns := np.flatnonzero(is_category & self.has_kind(NUMBER))):
            return self
        table = Table(self.values.copy(), list(self.kinds), list(self.levels), self.labels)
        for column in columns:
            table.kinds[column] = CATEGORY
            table.values[:, column], table.levels[column] = _encoded(self.values[:, column].tolist(), [])
        return table


def read_tables(X: ArrayLike, Y: ArrayLike, names: tuple[str, str] = ("X", "X_target")) -> tuple[Table, int]:
    """Return the rows of X above those of Y, and how many are X's."""
    first = read_table(X, names[0])
    second = read_table(Y, names[1], like=first, owner=names[0] if names[1] == "Y" else "the source")
    if np.isnan(second.values).all() and not np.isnan(first.values).all():
        raise ValueError(f"{names[1]} contains NaN or missing values only.")
    return second._replace(values=np.vstack([first.values, second.values])), len(first.values)


def read_table(X: ArrayLike, name: str, like: Table | None = None, owner: str = "the source") -> Table:
    """Read rows. With `like` they must have its columns, whose levels keep their places."""
    X = as_rows(X, name)
    if like is not None:
        X = _frames.align_columns(X, shared_labels(X, like.labels), name, owner)
        if X.shape[1] != len(like.kinds):
            raise ValueError(f"{name} has {X.shape[1]} features, but {owner} has {len(like.kinds)}.")
    labels = _frames.column_labels(X) if like is None else like.labels
    is_numeric = isinstance(X, np.ndarray) and X.dtype.kind in "biuf"
    if is_numeric and (like is None or set(like.kinds) == {NUMBER}):
        values = X if X.dtype == np.float32 else X.astype(np.float64, copy=False)
        table = Table(values, [NUMBER] * X.shape[1], [[]] * X.shape[1], labels)
    else:
        table = _read_by_column(X, name, labels, like)
    if len(huge := np.flatnonzero((np.abs(table.values) > np.float64(LARGEST_COORDINATE)).any(axis=0))):
        is_infinite = np.isinf(table.values[:, huge[0]]).any()
        fault = "contains infinity" if is_infinite else f"has values above {LARGEST_COORDINATE:g}"
        raise ValueError(f"{name} {fault} in column {table.label(huge[0])!r}.")
    return table


def as_rows(X: ArrayLike, name: str) -> Any:
    """Return a data frame or a 2-D array that is not empty."""
    X = to_host(X, quietly=True)
    if sparse.issparse(X):
        X = densified(X, name)
    if _frames.is_sparse_frame(X):
        require_dense_room(X, name)
    if np.ma.is_masked(X):
        raise ValueError(f"{name} has masked entries; fill them with NaN, or drop them.")
    if not _frames.is_frame(X):
        X = _as_array(X, name)
    if len(X.shape) != 2:
        raise ValueError(
            f"{name} must be a table, but has shape {X.shape}. Reshape your data, with one row a sample."
        )
    if 0 in X.shape:
        raise ValueError(
            f"{name} is not valid. It has 0 {'feature' if X.shape[0] else 'sample'}(s) (shape={X.shape}) "
            "while a minimum of 1 is required."
        )
    return X


def as_columns(X: ArrayLike) -> Any:
    """Let a series or a flat array stand for a table of one column."""
    if _frames.is_series(X):
        return nw.from_native(X, series_only=True).alias("value").to_frame().to_native()
    return X if _frames.is_frame(X) or sparse.issparse(X) or np.ndim(X) != 1 else _as_array(X, "X")[:, None]


def _as_array(X: ArrayLike, name: str) -> Array:
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular table: {error}") from error
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, in {name}.")
    # NumPy would turn the numbers among strings into strings too.
    return np.array(X, dtype=object) if array.dtype.kind in "US" and isinstance(X, list | tuple) else array


def shared_labels(X: Any, labels: list[Any] | None) -> list[Any] | None:
    """Return the labels by which to align X. Mere numbers go by position, unless they are the same."""
    given = _frames.column_labels(X)
    if given is None or labels is None:
        return None
    are_names = all(isinstance(one, str) for one in given + labels)
    return labels if set(given) == set(labels) or are_names else None


def _read_by_column(X: Any, name: str, labels: list[Any] | None, like: Table | None) -> Table:
    table = Table(np.empty(0), [], [], labels)
    columns = []
    for position, (kind, values) in enumerate(_columns(X, name)):
        wanted = kind if like is None else like.kinds[position]
        levels = [] if like is None else like.levels[position]
        if like is not None and wanted == NUMBER != kind and _is_all_missing(like.values[:, position]):
            wanted = kind  # A column without values has no kind of its own.
        if wanted == OTHER:
            values = np.full(len(values), np.nan)
        elif wanted == CATEGORY and kind != OTHER:
            values, levels = _encoded(values if kind == CATEGORY else values.tolist(), levels)
        elif kind != wanted:
            values = _converted(values, kind, wanted, f"Column {table.label(position)!r} of {name}")
        columns.append(values)
        table.kinds.append(wanted)
        table.levels.append(levels)
    return table._replace(values=np.column_stack(columns))


def _columns(X: Any, name: str) -> Iterator[tuple[str, Any]]:
    if _frames.is_frame(X):
        yield from map(_frames.column_values, _frames.as_frame(X, name).iter_columns())
    elif X.dtype.kind in "mM":
        yield from ((TIME, _frames.seconds(column)) for column in X.T)
    elif X.dtype.kind in "biuf":
        yield from ((NUMBER, column if X.dtype == np.float32 else column.astype(float)) for column in X.T)
    else:
        yield from (_frames.object_values(column.tolist()) for column in X.T)


def _is_all_missing(values: Array) -> bool:
    return len(values) > 0 and bool(np.isnan(values).all())


def _converted(values: Any, kind: str, wanted: str, what: str) -> Array:
    if all(map(_frames.is_missing, values)):
        return np.full(len(values), np.nan)
    if kind == CATEGORY and wanted == NUMBER and not any(isinstance(value, str) for value in values):
        return np.array([np.nan if _frames.is_missing(value) else value for value in values], np.float64)
    raise ValueError(f"{what} must hold a {wanted} in each row, as in the other table; its kind is {kind!r}.")


def _encoded(values: list[Any], known: list[Any]) -> tuple[Array, list[Any]]:
    """Number the values. New levels are sorted, so that their order does not depend on the rows'."""
    new = [value for value in set(values).difference(known) if not _frames.is_missing(value)]
    try:
        levels = known + sorted(new)
    except TypeError:
        levels = known + sorted(new, key=repr)
    places = {level: place for place, level in enumerate(levels)}
    return np.fromiter(map(places.get, values, repeat(np.nan)), np.float64, len(values)), levels
