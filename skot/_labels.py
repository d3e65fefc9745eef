"""Lining up whatever carries labels: frames, series and dicts.

Labels that merely number the rows from 0 are no labels, unless the other side has the same numbers.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skot import _frames
from skot._typing import Array


def positions_of(given: Any, wanted: Any, name: str, owner: str, allows_more: bool = False) -> Array | None:
    """Return where each wanted label stands among the given ones, or None if they go by position."""
    if given is None or wanted is None or list(given) == list(wanted):
        return None
    places = {label: place for place, label in enumerate(given)}
    is_matched = set(places) == set(wanted) and len(given) == len(wanted)
    if not is_matched and (is_numbering(given) or is_numbering(wanted)):
        return None
    if absent := set(wanted) - set(places) if allows_more else None:
        raise ValueError(f"{name} lacks some labels of {owner}: {_frames.listed(absent)}.")
    if not allows_more and set(places) != set(wanted):
        raise ValueError(f"{name} must have the labels of {owner}; {_frames.differences(given, wanted)}.")
    if len(places) < len(given):
        repeated = {label for place, label in enumerate(given) if places[label] != place}
        raise ValueError(
            f"{name} cannot be aligned with {owner}, since it repeats {_frames.listed(repeated)}."
        )
    return np.array([places[label] for label in wanted])


def aligned(values: Any, labels: Any, name: str, owner: str, allows_more: bool = False) -> Any:
    """Put the rows of a series, a frame or a dict in the order of `labels`."""
    if values is None or type(values) is np.ndarray:
        return values
    positions = positions_of(_frames.row_labels(values), labels, name, owner, allows_more)
    if positions is not None:
        return _frames.take_rows(values, positions)
    return list(values.values()) if isinstance(values, Mapping) else values


def aligned_table(
    table: Any, rows: Any, columns: Any, name: str, owner: str, allows_more: bool = False
) -> Any:
    """Likewise for both axes of a frame."""
    positions = positions_of(_frames.column_labels(table), columns, name, owner, allows_more)
    table = table if positions is None else _frames.take_columns(table, positions.tolist())
    return aligned(table, rows, name, owner, allows_more)


def aligned_histograms(masses: Any, labels: Any, name: str, owner: str) -> Any:
    """Align one histogram, a list of them, or a frame with one in each row."""
    if isinstance(masses, list | tuple):
        return [aligned(one, labels, name, owner) for one in masses]
    if _frames.is_frame(masses):
        return aligned_table(masses, None, labels, name, owner)
    return aligned(masses, labels, name, owner)


def as_square(table: Any, name: str) -> tuple[Any, Any]:
    """Return a matrix between things and themselves with its columns in its rows' order, and their labels."""
    rows, columns = _frames.row_labels(table), _frames.column_labels(table)
    if rows is None or columns is None or len(rows) != len(columns):
        return table, columns
    table = aligned_table(table, None, rows, f"The columns of {name}", "its rows")
    return table, _frames.column_labels(table) if is_numbering(rows) else rows


def aligned_columns(table: Any, names: list[str] | None, name: str) -> Any:
    """Order a frame's columns like those that came first. A lone column may have any name."""
    is_named = names is not None and len(names) > 1 and _frames.column_names(table) is not None
    return _frames.align_columns(table, names, name, "the first frame") if is_named else table


def aligned_pair(a: Any, b: Any, labels: Any, owner: str) -> tuple[Any, Any]:
    """Align two distributions over the same things: with their labels, or else with each other."""
    if labels is None:
        labels = _frames.row_labels(a)
        owner = "a"
    return aligned(a, labels, "a", owner), aligned(b, labels, "b", owner)


def is_numbering(labels: Any) -> bool:
    return all(type(label) is int and label == place for place, label in enumerate(labels))
