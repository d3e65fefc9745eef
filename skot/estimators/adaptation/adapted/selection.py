"""The rows of two domains from which an adapted estimator learns what to do: all, unless they are many."""

from dataclasses import dataclass

import numpy as np

from skot._typing import Array
from skot.estimators.common.domains import Domains
from skot.estimators.common.sampling import draw_rows
from skot.geometry.within_classes import UNLABELLED
from skot.metrics.shift.samples import quantile_bins


@dataclass(frozen=True)
class Selection:
    source: Array  # positions
    target: Array
    source_weights: Array  # of those rows, at the scale of the user's
    target_shares: Array  # of those rows
    classes: Array  # of every source row; a regression's are quantile bins
    target_classes: Array  # of the selected target rows, mostly `UNLABELLED`
    known_labels: Array  # of those that have one
    known_weights: Array  # with which they are trained on
    unit: float  # the mean weight of a source row that has any


def select(
    domains: Domains,
    weights: Array,
    groups: Array | None,
    limit: int | None,
    rng: np.random.Generator,
    *,
    is_regression: bool,
) -> Selection:
    """Draw about `limit` rows of each domain. Target rows with a label are all kept, besides."""
    y = np.asarray(domains.y)
    b = domains.b
    is_known = np.zeros(len(b), bool)
    known = y[:0]
    if (labels := domains.y_target) is not None:
        has_label = ~np.isnan(labels).any(axis=1) if is_regression else labels != UNLABELLED
        is_known = has_label & (b > 0)
        known = labels[is_known].reshape(-1, *y.shape[1:])
    both = np.concatenate([y, known])
    classes, known_classes = np.split(quantile_bins(both) if is_regression else both, [len(y)])
    target_classes = np.full(len(b), UNLABELLED)
    target_classes[is_known] = known_classes

    source, masses = draw_rows(weights, classes, limit, rng, groups)
    target, shares = _draw_target(b, is_known, limit, rng)
    unit = weights[weights > 0].mean()
    return Selection(
        source=source,
        target=target,
        source_weights=masses * (unit / masses[masses > 0].mean()),
        target_shares=shares,
        classes=classes,
        target_classes=target_classes[target],
        known_labels=known,
        known_weights=unit * b[is_known] / b[b > 0].mean(),
        unit=unit,
    )


def _draw_target(
    b: Array, is_known: Array, limit: int | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    if limit is None or len(b) <= limit:
        return np.arange(len(b)), b
    others = np.flatnonzero(~is_known & (b > 0))
    drawn = draw_rows(b[others], np.zeros(len(others), int), limit, rng)
    shares = b * is_known
    shares[others[drawn.positions]] = drawn.weights
    return np.flatnonzero(shares), shares[shares > 0]
