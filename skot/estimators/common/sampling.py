"""The bounded number of rows that stand for a large domain in a fit."""

from typing import Any, NamedTuple

import numpy as np

from skot._frames import take_rows
from skot._typing import Array
from skot.estimators.common.dask_rows import DaskRows
from skot.metrics.shift.samples import draw_by_class

# So many rows show which columns are codes, and train a teacher, nearly as well as all.
_ENOUGH_ROWS = 50_000
# A fit reads at least so many times the rows that it compares, which leaves rare classes enough.
_SURPLUS = 10
_RARE = 0.1  # a class's size, over the mean one
_LEAST_EXPECTED = 30  # rows of a class; with fewer, a plain draw might miss it


class Drawn(NamedTuple):
    positions: Array  # ascending
    weights: Array  # with the total of all rows


def rows_to_read(n_compared: int | None) -> int | None:
    """Return how many rows of a domain a fit needs, if it compares so many of them. None is all."""
    return None if n_compared is None else max(_ENOUGH_ROWS, _SURPLUS * n_compared)


def selected_rows(rows: Any, positions: Array) -> Any:
    """Take the rows at distinct, ascending positions. If those are all, nothing is copied."""
    if isinstance(rows, DaskRows):
        return rows.take(positions)
    return rows if len(positions) == rows.shape[0] else take_rows(rows, positions)


def draw_rows(
    weights: Array, classes: Array, limit: int | None, rng: np.random.Generator, groups: Array | None = None
) -> Drawn:
    """Draw about `limit` rows, or keep all if they are no more. Each group keeps its rare classes."""
    if limit is None or len(weights) <= limit:
        return Drawn(np.arange(len(weights)), weights)
    groups = np.zeros(len(weights), int) if groups is None else groups
    n_groups = groups.max() + 1
    quota = -(-limit // min(n_groups, _SURPLUS))
    positions = []
    masses = []
    for group in range(n_groups):
        members = np.flatnonzero(groups == group)
        total = weights[members].sum()
        # A group without weight is still moved, and so needs rows.
        shares = weights[members] / total if total else np.full(len(members), 1 / len(members))
        drawn, within = _draw(shares, classes[members] - classes.min(), quota, rng)
        positions.append(members[drawn])
        masses.append(total * within)
    order = np.argsort(np.concatenate(positions))
    return Drawn(np.concatenate(positions)[order], np.concatenate(masses)[order])


def _draw(shares: Array, classes: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    expected = np.unique(classes, return_counts=True)[1] * count / len(shares)
    if (
        len(shares) <= count
        or np.ptp(shares)
        or expected.min() < max(_RARE * expected.mean(), _LEAST_EXPECTED)
    ):
        return draw_by_class(shares, classes, count, rng)
    # Equal weights stay equal, since many estimators take far longer with others.
    return rng.choice(len(shares), count, replace=False), np.full(count, 1 / count)
