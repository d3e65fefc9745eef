"""Data frames and series of any library, through narwhals: their labels, and their columns as arrays."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.exceptions import DuplicateError

from skot._typing import Array, ArrayLike

NUMBER = "number"
CATEGORY = "category"
TIME = "time"
OTHER = "other"
_PLAIN = np.ndarray | list | tuple | None
_MAX_LISTED = 10


def is_frame(values: Any) -> bool:
    return not isinstance(values, _PLAIN) and nw.dependencies.is_into_dataframe(values)


def is_series(values: Any) -> bool:
    return not isinstance(values, _PLAIN) and nw.dependencies.is_into_series(values)


def is_sparse_frame(values: Any) -> bool:
    return nw.dependencies.is_pandas_dataframe(values) and hasattr(getattr(values, "sparse", None), "to_coo")


def as_frame(table: Any, name: str = "A table") -> Any:
    try:
        return nw.from_native(table, eager_only=True)
    except DuplicateError as error:
        raise ValueError(f"{name} has columns that share a name. {error}") from error


def column_labels(table: Any) -> list[Any] | None:
    if not is_frame(table):
        return None
    # narwhals refuses the repeated labels that pandas allows.
    return list(table.columns) if nw.dependencies.is_pandas_like_dataframe(table) else as_frame(table).columns


def column_names(table: ArrayLike) -> list[str] | None:
    """Return a data frame's column names, if they are all strings, as scikit-learn requires."""
    names = column_labels(table)
    return names if names and all(isinstance(name, str) for name in names) else None


def row_labels(values: Any) -> list[Any] | None:
    """Return the keys of a dict, or the index of a frame or a series. Only pandas has one."""
    if isinstance(values, _PLAIN):
        return None
    if isinstance(values, Mapping):
        return list(values)
    return values.index.tolist() if _has_index(values) else None


def _has_index(values: Any) -> bool:
    return not isinstance(values, _PLAIN) and (
        nw.dependencies.is_pandas_like_dataframe(values) or nw.dependencies.is_pandas_like_series(values)
    )


def listed(labels: Iterable[Any]) -> str:
    ordered = sorted(labels, key=str)
    more = f" and {len(ordered) - _MAX_LISTED:,} more" if len(ordered) > _MAX_LISTED else ""
    return f"{ordered[:_MAX_LISTED]}{more}"


def differences(given: Iterable[Any], wanted: Iterable[Any]) -> str:
    given, wanted = set(given), set(wanted)
    return f"missing: {listed(wanted - given)}, unknown: {listed(given - wanted)}"


def align_columns(table: ArrayLike, names: Any, name: str, owner: str = "the source") -> ArrayLike:
    """Put a data frame's columns in the order of `names`."""
    given = column_labels(table)
    if names is None or given is None or given == list(names):
        return table
    if set(given) != set(names):
        raise ValueError(f"{name} must have {owner}'s columns; {differences(given, names)}.")
    places = {label: place for place, label in enumerate(as_frame(table, name).columns)}
    return take_columns(table, [places[label] for label in names])


def take_columns(table: Any, positions: Sequence[int]) -> Any:
    return as_frame(table)[:, list(positions)].to_native()


def take_rows(rows: Any, positions: Array) -> Any:
    """Select from a frame, a series, a list, an array or a sparse matrix, and keep its kind."""
    if isinstance(rows, Mapping):
        rows = list(rows.values())
    if isinstance(rows, list | tuple):
        return [rows[position] for position in positions]
    if _has_index(rows):
        return rows.iloc[positions]
    if is_frame(rows) or is_series(rows):
        return nw.from_native(rows, allow_series=True)[positions.tolist()].to_native()
    return rows[positions]


def take_run(rows: Any, run: slice) -> Any:
    """Likewise for consecutive rows of a table, which may share its memory."""
    if run == slice(0, rows.shape[0]):
        return rows
    return as_frame(rows)[run].to_native() if is_frame(rows) else rows[run]


def column_values(column: Any) -> tuple[str, Any]:
    """Return a narwhals series' kind, and its values: floats for numbers and times, else Python's objects."""
    dtype = column.dtype
    if dtype.is_numeric():
        return NUMBER, (column if dtype == nw.Float32 else column.cast(nw.Float64)).to_numpy()
    if dtype in (nw.Datetime, nw.Date, nw.Duration):
        times = column.to_numpy()
        if times.dtype.kind in "mM":
            return TIME, seconds(times)
    values = column.to_list()
    return (CATEGORY, values) if dtype in (nw.Categorical, nw.Enum, nw.Boolean) else object_values(values)


def object_values(values: list[Any]) -> tuple[str, Any]:
    """Likewise for a column that has no dtype to go by."""
    try:
        kinds = {type(value) for value in set(values) if not is_missing(value)}
    except TypeError:  # Lists and dicts.
        return OTHER, values
    if all(issubclass(kind, Real | Decimal) and kind is not bool for kind in kinds):
        return NUMBER, np.array([np.nan if is_missing(value) else value for value in values], np.float64)
    if all(issubclass(kind, datetime.date) for kind in kinds):
        return TIME, np.array([np.nan if is_missing(value) else _timestamp(value) for value in values])
    return CATEGORY, values


def seconds(times: Array) -> Array:
    offsets = times - np.datetime64(0, "s") if times.dtype.kind == "M" else times
    return offsets / np.timedelta64(1, "s")


def _timestamp(moment: Any) -> float:
    if not isinstance(moment, datetime.datetime):
        moment = datetime.datetime.combine(moment, datetime.time())
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()


def is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA
        return True


def frame_numbers(table: Any, name: str) -> Array:
    """Return a frame as floats, with NaN where a value is missing. The error names any other column."""
    if nw.dependencies.is_pandas_like_dataframe(table) and all(
        isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(table.dtypes)
    ):
        return table.to_numpy(np.float32 if set(table.dtypes) == {np.dtype(np.float32)} else np.float64)
    frame = as_frame(table, name)
    columns = [_column_numbers(column, name) for column in frame.iter_columns()]
    return np.column_stack(columns) if columns else np.empty((len(frame), 0))


def _column_numbers(column: Any, name: str) -> Array:
    kind, values = column_values(column)
    if kind == NUMBER:
        return values
    found = "dates or durations"
    if kind != TIME:
        try:
            return np.array([np.nan if is_missing(value) else float(value) for value in values])
        except (TypeError, ValueError):
            found = f"values such as {next(value for value in values if not is_missing(value))!r:.40}"
    raise ValueError(
        f"Column {column.name!r} of {name} holds {found}, where real numbers are needed. Encode it or drop "
        "it. DomainAdapter, the adapted estimators, shift_report and metric='mixed' take such columns."
    )
