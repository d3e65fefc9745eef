"""The spread of a cost: its weighted standard deviation once row and column means are removed.

Weights sum to 1. A spread that is only rounding noise is returned as 0.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from skot._arrays import GOLDEN_STEP
from skot._scaling import root_mean_square, safe_unit, without_negligible
from skot._typing import Array
from skot.geometry.base import EVERYTHING, Geometry, Index

MAX_EXACT_SIDE = 1024  # larger sides are sampled
_CENTRING_ROUNDS = 30
_NOISE = 1e-14  # as a share of the costs' size
_MARKED_SHARE = 0.1  # of a sample, that marked points may be given
_MARKED_AMONG = 200  # each counts as one among so many, which lifts it above a sample's noise


def squared_euclidean_spread(X: Array, Y: Array, a: Array, b: Array) -> float:
    """Return `2 sqrt(tr(Σx Σy))`."""
    x, y = _scaled_deviations(X, a), _scaled_deviations(Y, b)
    units = safe_unit(x), safe_unit(y)
    x, y = x / units[0], y / units[1]
    scale = np.linalg.norm(x) * np.linalg.norm(y) * units[0] * units[1]
    if scale == 0:
        return 0.0
    x, y = x / np.linalg.norm(x), y / np.linalg.norm(y)
    through_covariances = x.shape[1] * (len(x) + len(y)) < len(x) * len(y)
    trace = np.sum((x.T @ x) * (y.T @ y)) if through_covariances else np.sum((x @ y.T) ** 2)
    return float(2 * scale * np.sqrt(trace)) if trace > _NOISE else 0.0


def centred_clouds(X: Array, Y: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Return each cloud less its mean, and the gap between the means, with all digits however far from 0."""
    origin = Y[b.argmax()].astype(np.float64)
    x, y = X - origin, Y - origin
    return x - a @ x, y - b @ y, a @ x - b @ y


def _scaled_deviations(points: Array, weights: Array) -> Array:
    # Starting from one of the points makes the deviations of equal points exactly 0.
    deviations = np.subtract(points, points[weights.argmax()], dtype=np.float64)
    deviations -= weights @ deviations
    deviations *= np.sqrt(weights)[:, None]
    return deviations


def sampled_spread(geometry: Geometry, a: Array, b: Array) -> float:
    """Return the spread of any cost: exact when small, else from a fixed sample of rows and columns."""
    (rows, a), (columns, b) = sample_by_weight(a), sample_by_weight(b)
    sample = geometry.take(rows, columns)
    a, b = without_negligible(a), without_negligible(b)
    if not (a.all() and b.all()):  # Without weight, the largest costs could still overflow.
        sample = sample.take(np.flatnonzero(a), np.flatnonzero(b))
        a, b = a[a > 0], b[b > 0]
    if geometry.forbids:
        costs = sample.matrix()
        i, j = np.nonzero(np.isfinite(costs))
        return allowed_pairs_spread(i, j, costs[i, j], a, b)

    def mean_over_rows(function: Callable[[Array], Array]) -> Array:
        return sample.map_tiles(lambda tile: (None, a[tile] @ function(sample.block(tile))))[1]

    size = mean_over_rows(np.abs) @ b
    column_means = mean_over_rows(np.asarray)

    def squares(costs: Array) -> Array:
        centred = (costs - column_means) / size
        return (centred - (centred @ b)[:, None]) ** 2

    relative = np.sqrt(mean_over_rows(squares) @ b) if size else 0.0
    return float(size * relative) if relative > _NOISE else 0.0


def sample_by_weight(weights: Array, count: int = MAX_EXACT_SIDE) -> tuple[Index, Array]:
    """Return the positions and weights of at most `count` points that stand for all."""
    if len(weights) <= count:
        return EVERYTHING, weights
    # Golden-ratio steps cover the weights evenly, and do not resonate with the rows of an image.
    levels = (np.arange(count) + 0.5) * GOLDEN_STEP % 1
    chosen, counts = np.unique(np.searchsorted(np.cumsum(weights), levels), return_counts=True)
    return chosen, counts / count


def draw_by_weight(weights: Array, limit: int | None, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the positions that have weight, and their shares; if too many, a random one from each run."""
    kept = np.flatnonzero(weights)
    if limit is None or len(kept) <= limit:
        return kept, weights[kept] / weights.sum()
    ends = np.cumsum(weights[kept]) / weights.sum()
    levels = (np.arange(limit) + rng.random(limit)) / limit
    drawn, counts = np.unique(np.searchsorted(ends[:-1], levels), return_counts=True)
    return kept[drawn], counts / limit


def drawn_by_mass(
    masses: Array, limit: int, rng: np.random.Generator, is_marked: Any = None
) -> tuple[Array, Array]:
    """Likewise in a random order, for masses of any total, which the drawn ones keep.

    If few points are marked, they count for more, so that some are drawn and have a say.
    """
    shares = masses / masses.sum()
    if is_marked is not None and 0 < (marked := shares @ is_marked) < _MARKED_SHARE:
        wanted = min(np.count_nonzero(shares * is_marked) / min(limit, _MARKED_AMONG), _MARKED_SHARE)
        shares = np.where(is_marked, max(wanted / marked, 1) * shares, shares)
    order = rng.permutation(np.flatnonzero(shares))
    chosen, shares = draw_by_weight(shares[order], limit, rng)
    return order[chosen], shares * masses.sum()


def even_positions(weights: Array, count: int) -> Array:
    """Return the positions found at `count` equal steps along weights that sum to 1."""
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)


def allowed_pairs_spread(rows: Array, columns: Array, costs: Array, a: Array, b: Array) -> float:
    """Return the spread over the listed pairs alone."""
    weights = a[rows] * b[columns]
    if not weights.any():
        return 0.0
    weights /= weights.sum()
    deviation = float(root_mean_square(centred_pairs(rows, columns, costs, weights), weights))
    return deviation if deviation > _NOISE * (weights @ np.abs(costs)) else 0.0


def centred_pairs(rows: Array, columns: Array, costs: Array, weights: Array) -> Array:
    """Remove the row and column means of listed pairs, which takes several rounds."""
    sides = [(side, np.maximum(np.bincount(side, weights), np.finfo(float).tiny)) for side in (rows, columns)]
    for side, totals in sides * _CENTRING_ROUNDS:
        costs = costs - (np.bincount(side, weights * costs) / totals)[side]
    return costs
