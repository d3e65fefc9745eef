"""The unit of `reg`: the cost's spread, unless outliers make most of it, or it is 0. Weights sum to 1."""

from typing import NamedTuple

import numpy as np

from skot._scaling import without_negligible
from skot._typing import Array
from skot.geometry.base import EVERYTHING, Geometry
from skot.geometry.matrix import CostMatrix
from skot.geometry.point_cloud import PointCloud
from skot.geometry.spread import MAX_EXACT_SIDE, sample_by_weight, sampled_spread
from skot.geometry.within_classes import WithinClasses

# Outliers lie this many times further out than this share of the mass.
_FAR, _BULK = 10.0, 0.9
# A single pair's cost is a stand-in for infinity if it is this many ranges above that share of the pairs.
_PROHIBITIVE = 100.0
# A weight this far below the largest is within the usual tolerance of 0.
_SLIVER = 1e-6
# They are left out only if they make the spread this many times larger.
INFLATION = 2.0
# Without outliers, a spread is 1.25 to 1.6 times the mean absolute deviation.
USUAL_RATIO = 2.0
_PROBED_SIDE = 96  # points sampled to see whether there may be outliers
_COMPARED_SIDE = 256  # points sampled to find them
_ROUNDING = 1e-12


class Bulk(NamedTuple):
    """What sets the spread."""

    spread: float
    a: Array  # 0 for outliers, and normalised again
    b: Array
    ceiling: float = np.inf  # pairs that cost more are left out


def reg_unit(geometry: Geometry, a: Array, b: Array) -> float:
    """Where the spread is 0, as from a single point, this is the mean absolute cost, or else 1."""
    bulk = find_bulk(geometry, a, b)
    return bulk.spread or mean_size(geometry, bulk.a, bulk.b) or mean_size(geometry, a, b) or 1.0


def points_spread(X: Array, Y: Array, a: Array, b: Array) -> float:
    """Return the spread of the squared Euclidean cost, outliers aside. It may be 0."""
    return find_bulk(PointCloud(X, Y), a, b).spread


def mean_size(geometry: Geometry, a: Array, b: Array) -> float:
    costs, a, b = _sampled_costs(geometry, a, b, _COMPARED_SIDE)
    return float(a @ np.where(costs < np.inf, np.abs(costs), 0) @ b)


def find_bulk(geometry: Geometry, a: Array, b: Array) -> Bulk:
    geometry = geometry.geometry if isinstance(geometry, WithinClasses) else geometry
    whole = Bulk(geometry.spread(a, b), a, b)
    if not whole.spread or geometry.is_approximate or not _may_be_inflated(geometry, whole):
        return whole
    whole = _without_slivers(geometry, whole)
    if not whole.spread:
        return whole
    a, b = whole.a, whole.b
    # An outlier on one side can hide one on the other until it is gone.
    for _ in range(2):
        row_radii, column_radii = _radii(geometry, a, b), _radii(geometry.T, b, a)
        a, b = without_outliers(row_radii, whole.a), without_outliers(column_radii, whole.b)
    bulk = Bulk(geometry.spread(a, b), a, b)
    bulk = bulk if 0 < INFLATION * bulk.spread < whole.spread else whole
    return _without_prohibitive_pairs(geometry, bulk)


def inlying_weights(geometry: Geometry, a: Array, b: Array, row_classes: Array) -> tuple[Array, Array] | None:
    """Return the weights without the outliers, or None if those are a small class far from the rest."""
    bulk = find_bulk(geometry, a, b)
    is_class_lost = (2 * np.bincount(row_classes, a * (bulk.a > 0)) < np.bincount(row_classes, a)).any()
    return None if is_class_lost else (bulk.a, bulk.b)


def without_outliers(radii: Array, weights: Array) -> Array:
    """Return the weights of the points that are not far out. Those right at the centre set no scale."""
    off_centre = weights * (radii > 0)
    if not off_centre.any():
        return weights
    kept = weights * (radii <= _FAR * _quantile(radii, off_centre, _BULK))
    return kept / kept.sum()


def _without_slivers(geometry: Geometry, whole: Bulk) -> Bulk:
    a, b = (weights * (weights > _SLIVER * weights.max()) for weights in (whole.a, whole.b))
    if np.array_equal(a, whole.a) and np.array_equal(b, whole.b):
        return whole
    a, b = a / a.sum(), b / b.sum()
    return Bulk(spread, a, b) if INFLATION * (spread := geometry.spread(a, b)) < whole.spread else whole


def _may_be_inflated(geometry: Geometry, whole: Bulk) -> bool:
    """Look at a few costs, which is all that ordinary data pays."""
    costs, a, b = _sampled_costs(geometry, whole.a, whole.b, _PROBED_SIDE)
    if costs.max() == np.inf:
        return False
    costs = costs - a @ costs
    return bool(whole.spread > USUAL_RATIO * (a @ np.abs(costs - (costs @ b)[:, None]) @ b))


def _radii(geometry: Geometry, a: Array, b: Array) -> Array:
    """Return how far each row's costs, less their mean, are from those of a median row."""
    columns, b = _weighted_sample(b, _COMPARED_SIDE)
    part = geometry.take(EVERYTHING, columns)
    rows, shares = _weighted_sample(a, _COMPARED_SIDE)

    def centred(costs: Array) -> Array:
        costs = np.where(costs < np.inf, costs, 0)
        return costs - (costs @ b)[:, None]

    median = _quantile(centred(part.take(rows).matrix()), shares, 0.5)

    def task(tile: slice) -> tuple[Array, int]:
        costs = part.block(tile)
        radii = np.abs(centred(costs) - median) @ b
        return radii * (radii > _ROUNDING * (np.where(costs < np.inf, np.abs(costs), 0) @ b)), 0

    return np.concatenate(part.map_tiles(task)[0])


def _without_prohibitive_pairs(geometry: Geometry, bulk: Bulk) -> Bulk:
    costs, a, b = _sampled_costs(geometry, bulk.a, bulk.b, _COMPARED_SIDE)
    usual = float(_quantile(costs.ravel(), np.outer(a, b).ravel(), _BULK))
    ceiling = usual + _PROHIBITIVE * (usual - costs.min()) if usual < np.inf else usual
    costs, a, b = _sampled_costs(geometry, bulk.a, bulk.b, MAX_EXACT_SIDE)
    if costs.max() <= ceiling:
        return bulk
    spread = sampled_spread(CostMatrix(np.where(costs > ceiling, np.inf, costs)), a, b)
    return bulk._replace(spread=spread, ceiling=ceiling) if 0 < INFLATION * spread < bulk.spread else bulk


def _weighted_sample(weights: Array, count: int) -> tuple[Array, Array]:
    kept = np.flatnonzero(without_negligible(weights))
    chosen, shares = sample_by_weight(weights[kept], count)
    return kept[chosen], shares


def _sampled_costs(geometry: Geometry, a: Array, b: Array, count: int) -> tuple[Array, Array, Array]:
    (rows, a), (columns, b) = _weighted_sample(a, count), _weighted_sample(b, count)
    is_whole = (len(rows), len(columns)) == geometry.sizes
    return (geometry if is_whole else geometry.take(rows, columns)).block(slice(0, len(rows))), a, b


def _quantile(values: Array, weights: Array, level: float) -> Array:
    """Return the weighted quantile along the first axis. The margin keeps it from depending on the order."""
    order = np.argsort(values, axis=0)
    places = np.sum(np.cumsum(weights[order], axis=0) < (level - 1e-9) * weights.sum(), axis=0, keepdims=True)
    return np.take_along_axis(values, np.take_along_axis(order, places, axis=0), axis=0)[0]
