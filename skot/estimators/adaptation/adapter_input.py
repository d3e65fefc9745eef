"""What a `DomainAdapter` shows its mapping of two raw tables, and in which container it answers."""

from typing import Any, NamedTuple

import numpy as np

from skot._frames import NUMBER, as_frame, is_frame
from skot._typing import Array, ArrayLike
from skot.estimators.common.composition import column_roles, selects_columns
from skot.tables.codes import has_fractions
from skot.tables.coordinates import Coordinates, learn_coordinates
from skot.tables.reading import Table, read_table, read_tables


class AdapterInput(NamedTuple):
    source: Array
    target: Array | None
    coordinates: Coordinates | None  # None if the mapping can take the user's rows as they are
    keeps_container: bool  # or else the rows come out as an array of floats


def adapter_input(
    source: Any, X_target: ArrayLike, declared: Any, next_step: Any, *, is_cautious: bool, is_sample: bool
) -> AdapterInput:
    """`declared` is the adapter's `categorical_features`, and `next_step` what will read its output.

    If the source `is_sample`, the rows that were left out may have gaps, though these have none.
    """
    has_target = X_target is not None
    table = read_tables(source, X_target)[0] if has_target else read_table(source, "X")
    if isinstance(declared, str) and declared == "auto" and not is_cautious:
        # A mapping that is named for a reference, or for whole numbers alone, is meant to move them all.
        declared = "auto" if has_target and has_fractions(table.values) else None
    is_category = column_roles(next_step, source).is_category
    coordinates, points = learn_coordinates(table.with_categories(is_category), len(source), declared)
    if not (is_cautious and has_target):
        coordinates = coordinates._replace(is_whole=np.zeros_like(coordinates.is_whole))
    needs_names = selects_columns(next_step) or bool(is_category.any())
    keeps_container = _keeps_container(source, table, needs_names, is_cautious)
    needs_writing_back = coordinates.is_whole.any() or np.isnan(table.values).any() or keeps_container
    is_plain = (
        coordinates.are_the_columns and coordinates.moves.all() and not (needs_writing_back or is_sample)
    )
    target = points[len(source) :] if has_target else None
    return AdapterInput(points[: len(source)], target, None if is_plain else coordinates, keeps_container)


def _keeps_container(source: Any, table: Table, needs_names: bool, is_cautious: bool) -> bool:
    """Complete numbers come out as an array, which released programs index as one."""
    if set(table.kinds) != {NUMBER}:
        return True
    if not is_frame(source):
        return False
    dtypes = set(as_frame(source).schema.values())
    is_one_float = len(dtypes) == 1 and dtypes.pop().is_float()
    return needs_names or bool(np.isnan(table.values).any()) or (is_cautious and not is_one_float)
