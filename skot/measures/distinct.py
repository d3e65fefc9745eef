"""A weighted sample in a form that depends on neither the order nor the repeats of its rows."""

import numpy as np

from skot._typing import Array


def merge_equal_rows(rows: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the distinct rows that have weight, sorted; their shares; and where each given row went.

    A row without weight counts as part of the first.
    """
    kept = np.flatnonzero(weights)
    places = np.zeros(len(rows), np.int64)
    kept = kept[np.argsort(rows[kept, 0])]
    distinct = rows[kept] + 0.0
    if (distinct[1:, 0] > distinct[:-1, 0]).all():  # Far faster than comparing whole rows.
        places[kept] = np.arange(len(kept))
    else:
        distinct, places[kept] = np.unique(distinct, axis=0, return_inverse=True)
    # The last bits of a sum depend on its order, and a search would magnify them.
    fractions, exponents = np.frexp(np.bincount(places, weights))
    totals = np.ldexp(np.round(fractions, 12), exponents)
    return distinct, totals / totals.sum(), places


def first_of_each(places: Array, weights: Array) -> Array:
    """Return the first row with weight that `merge_equal_rows` has sent to each place."""
    kept = np.flatnonzero(weights)[::-1]
    firsts = np.empty(places.max() + 1, np.int64)
    firsts[places[kept]] = kept
    return firsts


def distinct_points(points: Array, weights: Array) -> tuple[Array, Array]:
    """Return the distinct points and their exact total weights, which may be 0."""
    distinct, groups = np.unique(points + 0.0, axis=0, return_inverse=True)
    return distinct, np.bincount(groups, weights)
