"""The user's own rows, which the estimator is trained on, beside the points that stand for them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skot._arrays import to_host
from skot._frames import CATEGORY, align_columns, as_frame, column_names, take_rows
from skot._typing import Array, ArrayLike
from skot.estimators.common.composition import column_roles, selects_columns
from skot.estimators.common.dask_rows import gathered
from skot.metrics.shift.columns import holm_corrected, sparse_pvalues
from skot.metrics.shift.moves import Support
from skot.tables.coordinates import Coordinates, learn_coordinates
from skot.tables.reading import as_rows, read_tables, shared_labels
from skot.tables.wide import documents, is_text, principal_points, stack_wide, stressing_pivots
from skot.tables.writing import stacked

_LEVEL = 0.003  # of the test for new words


class Originals:
    """Rows are numbered through both domains, the source's first.

    `points` has their coordinates. `coordinates` is None for rows that never move.
    """

    def __init__(
        self, source: Any, target: Any, estimator: Any, categorical_features: Any, *, is_wide: bool
    ) -> None:
        self.source = source
        self.target = target
        self.n_source = self.source.shape[0]
        self.coordinates: Coordinates | None = None
        self.target_words: Any = None  # the sparse rows, or the counts of the texts
        self.has_new_words = False  # which the coordinates play down
        if is_wide:
            self.points = self._reduced(self.source, self.target)
            return
        roles = column_roles(estimator, self.source)
        if selects_columns(estimator):
            self.target = _with_same_columns(self.target, self.source, roles.is_used)
        table, _ = read_tables(self.source, self.target)
        self.target = align_columns(self.target, shared_labels(self.target, table.labels), "X_target")
        self._values = table.values
        typed = table.with_categories(roles.is_category)
        is_plain = roles.is_used & ~roles.is_text
        self.coordinates, self.points = learn_coordinates(
            typed, self.n_source, categorical_features, is_plain
        )
        for column in np.flatnonzero(roles.is_text & table.has_kind(CATEGORY)):
            codes = np.nan_to_num(table.values[:, column], nan=-1).astype(int)
            texts = np.array([*table.levels[column], ""], object)[codes]
            self.points = np.hstack([self.points, self._reduced(*np.split(texts, [self.n_source]))])

    def _reduced(self, X: Any, X_target: Any) -> Array:
        rows = stack_wide(X, X_target)[0]
        self.target_words = rows[self.n_source :]
        self.has_new_words |= bool(holm_corrected(sparse_pvalues(rows, self.n_source)).min() < _LEVEL)
        return principal_points(stressing_pivots(rows, self.n_source))

    @property
    def is_held(self) -> Array:
        """Mark the coordinates that must stay as they are."""
        is_held = np.ones(self.points.shape[1], bool)
        if self.coordinates is not None:
            is_held[: len(self.coordinates.moves)] = ~self.coordinates.moves
        return is_held

    @cached_property
    def _pooled(self) -> Any:
        is_dense = sparse.issparse(self.target) and not sparse.issparse(self.source)
        return stacked(self.source, as_rows(self.target, "X_target") if is_dense else self.target)

    def rows(self, numbers: Array, points: Array) -> Any:
        """Return these rows in the source's container, moved to these points."""
        given = take_rows(self.source if numbers.max() < self.n_source else self._pooled, numbers)
        if self.coordinates is None or np.array_equal(points, self.points[numbers]):
            return given
        return moved_like(given, self.coordinates.write(given, self._values[numbers], points))


def moved_rows(
    rows: Any, coordinates: Coordinates, support: Support, move: Callable[[Array, slice], Array]
) -> Any:
    """Move any rows like the source's, a run at a time. `move` gets a run's points, and its place."""

    def with_text(points: Array, run: slice) -> Array:
        # Columns of text come last, and never move.
        return move(np.pad(points, ((0, 0), (0, len(support.is_held) - points.shape[1]))), run)

    return moved_like(rows, coordinates.moved(rows, with_text))


def as_given(X: ArrayLike, name: str) -> Any:
    """Return rows from which some can be taken, in the user's container if it allows that."""
    X = to_host(gathered(X, name), quietly=True)
    if is_text(X):
        return np.array(documents(X), dtype=object)
    return X.tocsr() if sparse.issparse(X) and X.ndim == 2 else as_rows(X, name)


def moved_like(given: Any, moved: Any) -> Any:
    return type(given.tocsr())(moved) if sparse.issparse(given) else moved


def _with_same_columns(target: Any, source: Any, is_used: Array) -> Any:
    """Drop the columns that the source lacks, and make up those that the estimator will drop anyway."""
    names, own = column_names(source), column_names(target)
    if names is None or own is None:
        return target
    frame = as_frame(target, "X_target").drop(set(own) - set(names))
    absent = [name for name, used in zip(names, is_used, strict=True) if not used and name not in own]
    first_row = as_frame(source).row(0)
    fillers = [
        nw.new_series(name, [first_row[names.index(name)]] * len(frame), backend=frame.implementation)
        for name in absent
    ]
    return frame.with_columns(*fillers).to_native()
