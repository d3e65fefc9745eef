"""The arguments of a mapping's `fit`, cut down to the rows that it needs."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from skot._frames import is_missing
from skot._typing import Array
from skot._validation import check_masses, generator
from skot.estimators.common.checks import check_groups, check_labels
from skot.estimators.common.dask_rows import DaskRows, gathered, is_dask
from skot.estimators.common.sampling import draw_rows, selected_rows
from skot.metrics.shift.samples import classes_or_bins
from skot.tables.reading import as_rows

_SOURCE_NAMES = "X", "y", "sample_weight", "groups"
_TARGET_NAMES = "X_target", "y_target", "target_weight", "groups"


class Given(NamedTuple):
    """One domain, as the user gave it."""

    rows: Any
    labels: Any
    weights: Any
    groups: Any = None
    is_sample: bool = False  # whether rows were left out


def bounded_domains(
    source: Given, target: Given, limit: int | None, random_state: Any
) -> tuple[Given, Given]:
    """Return both in memory, with about `limit` rows each. Without a target all rows are kept."""
    limit = None if target.rows is None else limit
    rng = cache(partial(generator, random_state))  # A fit on all rows must not advance a RandomState.
    return _bounded(source, _SOURCE_NAMES, limit, rng), _bounded(target, _TARGET_NAMES, limit, rng)


def _bounded(
    given: Given, names: tuple[str, ...], limit: int | None, rng: Callable[[], np.random.Generator]
) -> Given:
    rows = DaskRows(given.rows, names[0]) if limit and is_dask(given.rows) else given.rows
    if limit is None or (n_rows := _n_rows(rows)) <= limit:
        return Given(*map(gathered, given, names))
    rows = rows if isinstance(rows, DaskRows) else as_rows(rows, names[0])
    labels = check_labels(given.labels, names[1], n_rows)
    weights = check_masses(
        gathered(given.weights, names[2]), names[2], n_rows, f"{names[0]} has {n_rows} rows"
    )
    groups = check_labels(given.groups, names[3], n_rows)
    classes = np.zeros(n_rows, int) if labels is None else _strata(labels)
    codes = None if groups is None else check_groups(groups, n_rows)[1]
    kept, weights = draw_rows(weights, classes, limit, rng(), codes)
    labels, groups = (None if one is None else one[kept] for one in (labels, groups))
    return Given(selected_rows(rows, kept), labels, weights, groups, is_sample=True)


def _strata(labels: Array) -> Array:
    """Labels that make no classes, such as a few of one kind, still tell some rows from the others."""
    classes = classes_or_bins(labels)[0]
    return np.array([is_missing(one) for one in labels.tolist()], int) if classes is None else classes


def _n_rows(rows: Any) -> int:
    """Anything that is no table is left for the usual checks to refuse."""
    return len(rows) if isinstance(rows, list | tuple) else (*getattr(rows, "shape", ()), 0)[0]
