"""Rows given back in the user's own container, with its columns and dtypes."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skot._frames import as_frame, is_frame, is_missing
from skot._typing import Array

# Whole numbers up to this one are exact in float64.
_LARGEST_WHOLE = 2**53


def with_numbers(table: Any, columns: Array, before: Array, after: Array) -> Any:
    """Return a copy of a frame or an array, in which these columns have new values.

    `before` has their old values as floats. What was missing stays so, and whole dtypes get whole numbers.
    """
    changes = ~np.isnan(before) & (before != after)
    if not is_frame(table):
        rows = np.array(table, dtype=object if table.dtype.kind in "OUS" else before.dtype)
        rows[:, columns] = np.where(changes, after, rows[:, columns])
        return rows
    frame = as_frame(table)
    series = [
        _scattered(frame.get_column(frame.columns[column]), np.flatnonzero(changed), values[changed])
        for column, changed, values in zip(columns, changes.T, after.T, strict=True)
        if changed.any()
    ]
    return (frame.with_columns(*series) if series else frame.clone()).to_native()


def _scattered(column: Any, rows: Array, values: Array) -> Any:
    if column.dtype == nw.Decimal:
        return column
    if column.dtype.is_integer():
        limits = np.iinfo(str(column.dtype).lower().replace("128", "64"))
        bounds = max(limits.min, -_LARGEST_WHOLE), min(limits.max, _LARGEST_WHOLE)
        values = np.clip(values.astype(np.float64).round(), *bounds).astype(limits.dtype)
    elif column.dtype.is_float():
        values = values.astype(column.head(0).to_numpy().dtype)
    return column.scatter(rows, values)


def concatenated(parts: list[Any]) -> Any:
    """Join runs of one table's rows. A frame keeps its index."""
    if len(parts) == 1:
        return parts[0]
    if sparse.issparse(parts[0]):
        return sparse.vstack(parts, format="csr")
    return nw.concat(map(as_frame, parts)).to_native() if is_frame(parts[0]) else np.concatenate(parts)


def stacked(top: Any, bottom: Any) -> Any:
    """Return the rows of two tables with the same columns, in the container and dtypes of the first.

    A dtype is widened only where it cannot hold the second table's values.
    """
    if sparse.issparse(top):
        return sparse.vstack([top, type(top)(bottom, dtype=top.dtype)], format="csr")
    if not is_frame(top):
        return np.concatenate([top, as_frame(bottom).to_numpy() if is_frame(bottom) else bottom])
    upper = as_frame(top)
    columns = as_frame(bottom).iter_columns() if is_frame(bottom) else bottom.T
    pairs = zip(upper.columns, columns, strict=True)
    joined = {name: _joined(upper.get_column(name), column) for name, column in pairs}
    return nw.from_dict(joined).to_native()


def _joined(top: Any, bottom: Any) -> Any:
    if not _have_one_dtype(top, bottom):
        values = bottom.tolist() if isinstance(bottom, np.ndarray) else bottom.to_list()
        return _extended(top, [None if is_missing(value) else value for value in values])
    parts = [one.alias("values").to_frame() for one in (top, bottom)]
    return nw.maybe_reset_index(nw.concat(parts))["values"]


def _have_one_dtype(top: Any, bottom: Any) -> bool:
    if isinstance(bottom, np.ndarray) or top.implementation != bottom.implementation:
        return False
    attribute = "type" if top.implementation.is_pyarrow() else "dtype"
    return bool(getattr(top.to_native(), attribute) == getattr(bottom.to_native(), attribute))


def _extended(top: Any, values: list[Any]) -> Any:
    """Build a column anew. narwhals cannot name all of a library's dtypes, so this speaks to each."""
    native = top.to_native()
    library = nw.get_native_namespace(top)
    dtype = native.type if top.implementation.is_pyarrow() else native.dtype
    if top.dtype.is_integer() or top.dtype == nw.Boolean:
        is_numpy = isinstance(dtype, np.dtype)
        if any(is_numpy if value is None else value % 1 for value in values):
            floats = np.concatenate([top.cast(nw.Float64).to_numpy(), np.array(values, np.float64)])
            return nw.new_series("values", floats, backend=top.implementation)
        whole = bool if top.dtype == nw.Boolean else int
        values = [None if value is None else whole(value) for value in values]
    if hasattr(dtype, "categories") and (top.dtype == nw.Enum or top.implementation.is_pandas_like()):
        known = list(dtype.categories)
        levels = known + sorted(set(values) - {None, *known}, key=str)
        dtype = library.Enum(levels) if top.implementation.is_polars() else type(dtype)(levels, dtype.ordered)
    if top.null_count() == len(top) and not top.dtype.is_numeric():
        dtype = None
    both = [None if is_missing(value) else value for value in top.to_list()] + values
    if top.implementation.is_pyarrow():
        return nw.from_native(library.chunked_array([library.array(both, dtype)]), series_only=True)
    return nw.from_native(library.Series(both, dtype=dtype), series_only=True)
