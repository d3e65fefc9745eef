"""The energy distance and the MMD as losses: `2 E ψ(x, y) - E ψ(x, x') - E ψ(y, y')`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from skot._arrays import beside, namespace
from skot._typing import Array
from skot.backends.compiled.intrinsics import exp2
from skot.backends.compiled.jit import vectorised
from skot.backends.compiled.softmax import FLOOR_64, LOG2_E
from skot.backends.threads import row_slices
from skot.geometry import stacks
from skot.measures.pairs import Pairs, load_pair
from skot.metrics.distances.losses.batch import Batch, Evaluation, Wanted
from skot.metrics.distances.losses.engine import Loss, evaluation_of, unless_cancelled
from skot.metrics.distances.losses.loops import (
    Slopes,
    add_point_slopes,
    add_weight_slopes,
    inner,
    run_loop,
    to_itself,
)

_TILE_ENTRIES = 2**21

# From each pair's rate, 0 where ψ is the cost: the squares, and their slopes in the rates' logarithms.
_Squares = Callable[[Any, Batch, Wanted, Array], tuple[Evaluation, Any]]


def _evaluate(squares_of: _Squares, distance: Any, batch: Batch, wanted: Wanted) -> Evaluation:
    if distance.formula is None:
        return batch.blank(wanted)
    medians = _Medians(distance, batch) if getattr(distance, "gamma", 0) is None else None
    rates = 1 / medians.costs if medians else np.full(len(batch), distance.rate)
    found, rate_slopes = squares_of(distance, batch, wanted, rates)
    for side in (0, 1):
        if medians and wanted[side]:
            slopes = beside(medians.log_slopes(side), batch.X, batch.X.dtype)
            found.slopes[side] = found.slopes[side] - rate_slopes[:, None, None] * slopes
    if distance.unbiased:
        return found
    xp = namespace(found.values)
    return (
        found._replace(values=xp.where(found.values < 0, 0.0, found.values))
        if distance.squared
        else found.root()
    )


class _Medians:
    """The cost that sets each pair's default `gamma`. It is that of two points, which its gradient moves."""

    def __init__(self, distance: Any, batch: Batch) -> None:
        self.formula = distance.formula
        self.batch = batch = batch.on_host()
        found = [distance.median_pair(*batch.take(slice(k, k + 1)).collections) for k in range(len(batch))]
        *self.places, self.costs = map(np.array, zip(*found, strict=True))

    def log_slopes(self, side: int) -> Array:
        pairs = np.arange(len(self.batch))
        own, other = (self.batch.arrays[k][pairs, self.places[k], None] for k in (side, 1 - side))
        costs = self.costs[:, None, None]
        out = np.zeros(self.batch.arrays[side].shape)
        out[pairs, self.places[side], None] = stacks.point_slopes(self.formula, own, other, costs, 1 / costs)
        return out


def _by_loop(distance: Any, batch: Batch, wanted: Wanted, rates: Array) -> tuple[Evaluation, Any]:
    rate_slopes = np.zeros(len(batch))
    return run_loop(
        _loop, distance.formula, batch, wanted, bool(distance.unbiased), rates, rate_slopes
    ), rate_slopes


@vectorised
def _loop(
    pairs: Pairs,
    run: Array,
    is_unbiased: bool,
    rates: Array,
    rate_slopes: Array,
    values: Array,
    x_out: Slopes,
    y_out: Slopes,
) -> None:
    for k in run:
        values[k], rate_slopes[k] = _add_term(pairs, k, rates[k], 2.0, False, x_out, y_out)
        for side in range(2):
            out = y_out if side else x_out
            term, slope = _add_term(to_itself(pairs, side == 1), k, rates[k], -1.0, is_unbiased, out, out)
            values[k] += term
            rate_slopes[k] += slope


@vectorised
def _add_term(
    pairs: Pairs, k: int, rate: float, factor: float, is_unbiased: bool, x_out: Slopes, y_out: Slopes
) -> tuple[float, float]:
    """Add the slopes of `factor E ψ`. Return it, and its slope in the logarithm of the rate."""
    costs, a, b = load_pair(pairs, k)
    n, m = costs.shape
    in_costs, row_means, column_means = np.empty((n, m)), np.empty(n), np.zeros(m)
    mean = 0.0
    distinct = 1.0
    for i in range(n):
        total = 0.0
        share = a[i]
        for j in range(m):
            kernel = exp2(-rate * LOG2_E * costs[i, j], FLOOR_64) if rate else 1.0
            psi = 1 - kernel if rate else costs[i, j]
            in_costs[i, j] = share * b[j] * (rate * kernel if rate else 1.0)
            total += b[j] * psi
            column_means[j] += share * psi
        row_means[i] = total
        mean += share * total
        distinct -= share * share if is_unbiased else 0.0
    factor /= distinct
    for i in range(n if is_unbiased else 0):
        row_means[i] += 2 * a[i] * mean / distinct
    rate_slope = factor * inner(in_costs, costs)
    add_weight_slopes(pairs, k, False, factor, row_means, x_out.weights)
    add_weight_slopes(pairs, k, True, factor, column_means, y_out.weights)
    add_point_slopes(pairs, k, costs, factor, in_costs, x_out.points, y_out.points)
    return factor * mean, rate_slope


def _by_tiles(distance: Any, batch: Batch, wanted: Wanted, rates: Any) -> tuple[Evaluation, Any]:
    xp = namespace(batch.X)
    rates = beside(rates, batch.X, batch.X.dtype)[:, None, None] if rates.any() else None
    samples = list(
        zip(stacks.centred(distance.formula, batch.X, batch.Y, batch.b), (batch.a, batch.b), strict=True)
    )
    slopes: list[Any] = [None] * 4
    values = rate_slopes = terms = 0
    for side, (x, a) in enumerate(samples):
        # Each side counts the cross term once.
        cross = _row_terms(distance.formula, x, *samples[1 - side], rates, wanted[side])
        own = _row_terms(distance.formula, x, x, a, rates, wanted[side])
        factor = 1 / (1 - xp.vecdot(a, a))[:, None] if distance.unbiased else xp.ones_like(a[:, :1])
        values = values + xp.vecdot(a, cross[0] - factor * own[0])
        terms = terms + xp.vecdot(a, cross[0])
        rate_slopes = rate_slopes + xp.vecdot(a, cross[1] - factor * own[1])
        if wanted[side]:
            slopes[side] = 2 * a[:, :, None] * (cross[2] - factor[:, :, None] * own[2])
        if wanted[2 + side]:
            unbiasing = a * factor**2 * xp.vecdot(a, own[0])[:, None] if distance.unbiased else 0.0
            slopes[2 + side] = 2 * (cross[0] - factor * own[0] - unbiasing)
    return Evaluation(unless_cancelled(values, terms), slopes), rate_slopes


def _row_terms(formula: Any, X: Any, Y: Any, b: Any, rates: Any, with_points: bool) -> list[Any]:
    """Return each row's mean ψ, and its slopes in the logarithm of the rate and, if asked, in the row."""
    xp = namespace(X)
    tiles = []
    for rows in row_slices(X.shape[1], 1 + X.shape[0] * X.shape[1] * Y.shape[1] // _TILE_ENTRIES):
        costs = stacks.cost_matrices(formula, X[:, rows, :], Y)
        psi = costs if rates is None else -xp.expm1(-rates * costs)
        in_costs = b[:, None, :] * (xp.ones_like(costs) if rates is None else rates * xp.exp(-rates * costs))
        terms = [(psi @ b[:, :, None])[:, :, 0], xp.vecdot(in_costs, costs)]
        tiles.append(
            [*terms, stacks.point_slopes(formula, X[:, rows, :], Y, costs, in_costs)]
            if with_points
            else terms
        )
    return [xp.concat(parts, axis=1) for parts in zip(*tiles, strict=True)]


def _general(distance: Any, pair: Batch, wanted: Wanted) -> Evaluation:
    if distance.formula is not None and any(wanted):
        with np.errstate(all="ignore"):
            found = _evaluate(_by_tiles, distance, pair, wanted)
        if np.isfinite(found.values).all():
            return found
    return evaluation_of(distance.of_samples(*(one[0] for one in pair.arrays)), _no_gradient, wanted)


def _no_gradient(place: int) -> Array:
    raise ValueError("Gradients need the sqeuclidean, euclidean, cityblock or cosine metric.")


LOSS = Loss(partial(_evaluate, _by_loop), partial(_evaluate, _by_tiles), _general)
