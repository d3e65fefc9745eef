"""The sliced distance as a loss. On each line the plan is monotone, and the potentials follow along it."""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np

from skot._arrays import beside, is_traced, namespace
from skot._scaling import NEGLIGIBLE
from skot._typing import Array
from skot._warnings import warn
from skot.backends.compiled.jit import strict
from skot.backends.devices import working_like
from skot.backends.threads import map_and_sum, row_slices, thread_count
from skot.geometry import stacks
from skot.metrics.distances.losses.batch import Batch, Evaluation, Wanted
from skot.metrics.distances.losses.engine import Loss
from skot.solvers.closed_form.quantiles import random_directions
from skot.solvers.closed_form.sorting import POSITION_MASK, sort_into, workspace

_RUN_ENTRIES = 2**17  # projections in one task
_TRAINING_STEPS = 100  # So many gradients along the same directions look like training.


def _directions(distance: Any, batch: Batch, wanted: Wanted) -> Array:
    count, dimension = distance.n_projections, batch.X.shape[2]
    # Fewer directions than a covariance has entries cannot pin it down.
    if any(wanted) and count < dimension * (dimension + 1) / 2 and _look_fixed(distance, batch):
        warn(
            f"The sliced distance is differentiated again and again along the same {count} directions in "
            f"{dimension} dimensions, so training can lower it while the samples stay far apart. Pass "
            "random_state=None, which draws new ones at each call, though not under jax.jit; or raise "
            "n_projections."
        )
    return random_directions(count, dimension, distance.random_state)


def _look_fixed(distance: Any, batch: Batch) -> bool:
    if is_traced(batch.X):
        return True
    if not isinstance(distance.random_state, Integral):
        return False
    n_gradients = next(_counter(int(distance.random_state), distance.n_projections, batch.X.shape[2]))
    return n_gradients % _TRAINING_STEPS == 0


@lru_cache(maxsize=16)
def _counter(*directions: int) -> Iterator[int]:
    return itertools.count(1)


def _compiled(distance: Any, batch: Batch, wanted: Wanted) -> Evaluation:
    if distance.p not in (1, 2):
        return _in_any_library(distance, batch, wanted)
    directions = _directions(distance, batch, wanted)
    X, Y = stacks.centred(None, batch.X, batch.Y, batch.b)
    found = Evaluation(np.zeros(len(batch)), batch.blank((*wanted[:2], True, True)).slopes)
    n_points = X.shape[1] + Y.shape[1]
    line_runs = row_slices(len(directions), -(-len(directions) * n_points // _RUN_ENTRIES))

    def task(run: slice) -> tuple[None, int]:
        for lines in (directions[part] for part in line_runs):
            projected = lines @ X[run].mT, lines @ Y[run].mT
            weights = np.ascontiguousarray(batch.a[run]), np.ascontiguousarray(batch.b[run])
            _match(
                *projected,
                *weights,
                distance.p == 2,
                found.values[run],
                *(one[run] for one in found.slopes[2:]),
            )
            for slopes, on_lines in zip(found.slopes, projected, strict=False):
                if slopes is not None:
                    slopes[run] += on_lines.mT @ lines
        return None, 0

    n_runs = -(-len(batch) * len(directions) * n_points // _RUN_ENTRIES)
    map_and_sum(task, row_slices(len(batch), n_runs), thread_count())
    found = Evaluation(found.values, [one if wanted[k] else None for k, one in enumerate(found.slopes)])
    return found.times(np.full(len(batch), 1 / len(directions))).root(distance.p)


@strict
def _match(
    x: Array, y: Array, a: Array, b: Array, is_squared: bool, totals: Array, f: Array, g: Array
) -> None:
    """Add up the costs and potentials over each pair's lines. The projections become their own slopes."""
    n, m = a.shape[1], b.shape[1]
    x_work, y_work = workspace(n), workspace(m)
    xs, ys = np.empty(n), np.empty(m)
    for k in range(len(x)):
        for line in range(x.shape[1]):
            x_slopes, y_slopes = x[k, line], y[k, line]
            sort_into(xs, x_slopes, x_work)
            sort_into(ys, y_slopes, y_work)
            sides = (xs, x_work[0], a[k], x_slopes, f[k]), (ys, y_work[0], b[k], y_slopes, g[k])
            totals[k] += _walk(*sides, is_squared)


@strict
def _walk(first: tuple[Array, ...], second: tuple[Array, ...], is_squared: bool) -> float:
    x, x_items, a, x_slopes, f = first
    y, y_items, b, y_slopes, g = second
    x_slopes[:] = 0
    y_slopes[:] = 0
    i = j = 0
    row, column = x_items[0] & POSITION_MASK, y_items[0] & POSITION_MASK
    x_level, y_level = a[row], b[column]
    reached = total = row_potential = column_potential = 0.0
    is_new_row = False
    for _ in range(len(x) + len(y) - 1):
        gap = x[i] - y[j]
        cost = gap * gap if is_squared else abs(gap)
        if is_new_row:
            row_potential = cost - column_potential
            f[row] += row_potential
        else:
            column_potential = cost - row_potential
            g[column] += column_potential
        flow = min(x_level, y_level) - reached
        reached += flow
        if flow > NEGLIGIBLE:
            total += flow * cost
            slope = flow * (2 * gap if is_squared else np.sign(gap))
            x_slopes[row] += slope
            y_slopes[column] -= slope
        is_new_row = i + 1 < len(x) and (x_level <= y_level or j + 1 == len(y))
        if is_new_row:
            i += 1
            row = x_items[i] & POSITION_MASK
            x_level += a[row]
        elif j + 1 < len(y):
            j += 1
            column = y_items[j] & POSITION_MASK
            y_level += b[column]
    return total


def _in_any_library(distance: Any, batch: Batch, wanted: Wanted) -> Evaluation:
    xp = namespace(batch.X)
    p = float(distance.p)
    lines = beside(_directions(distance, batch, wanted), batch.X, batch.X.dtype)
    X, Y = stacks.centred(None, batch.X, batch.Y, batch.b)
    sides = [_Sorted(lines @ points.mT, weights) for points, weights in ((X, batch.a), (Y, batch.b))]
    # Between two consecutive levels of either sample, one point of each is matched: a step of the plan.
    last_level = xp.ones_like(sides[0].levels[..., :1])
    levels = xp.concat([sides[0].levels[..., :-1], sides[1].levels[..., :-1], last_level], axis=-1)
    order = xp.argsort(levels, axis=-1)
    flows = xp.astype(_differences(xp.take_along_axis(levels, order, axis=-1)), X.dtype)
    # Rounding leaves slivers of flow, of which a maximum would make much.
    sliver = min(8 * float(xp.finfo(X.dtype).eps), 0.25 / levels.shape[-1]) if p == math.inf else NEGLIGIBLE
    flows = xp.where(flows > sliver, flows, 0.0)
    n_inner = X.shape[1] - 1
    gaps = sides[0].along(order < n_inner) - sides[1].along(
        (order >= n_inner) & (order < levels.shape[-1] - 1)
    )
    longest = xp.max(xp.where(flows > 0, xp.abs(gaps), 0.0), axis=(1, 2))
    # Powers are taken of shares of the longest move, so that they cannot overflow.
    unit = xp.where(longest > 0, longest, 1.0)[:, None, None]
    shares = xp.abs(gaps) / unit
    moving = xp.where(flows > 0, shares, 0.0)
    if p == math.inf:
        is_longest = xp.astype(moving == 1, flows.dtype)
        pulls = xp.sign(gaps) * is_longest * stacks.inverse(xp.sum(is_longest, axis=(1, 2), keepdims=True))
        costs = xp.zeros_like(gaps)
    else:
        pulls = flows / lines.shape[0] * p * moving ** (p - 1) * xp.sign(gaps) / unit
        costs = shares**p / lines.shape[0]
    slopes: list[Any] = [None] * 4
    ranks = xp.argsort(order, axis=-1) if any(wanted) else order
    for side, own in enumerate((ranks[..., :n_inner], ranks[..., n_inner:-1])):
        if wanted[side]:
            slopes[side] = sides[side].summed(-pulls if side else pulls, own).mT @ lines
        if wanted[2 + side]:
            slopes[2 + side] = xp.sum(sides[side].potentials(costs, own), axis=1)
    if p == math.inf:
        return Evaluation(longest, slopes)
    powers = xp.sum(flows * moving**p, axis=(1, 2)) / lines.shape[0]
    return Evaluation(powers, slopes).root(p).times(unit[:, 0, 0])


class _Sorted:
    """One side on all lines. `last_steps` are those at which each point but the last runs out."""

    def __init__(self, projected: Any, weights: Any) -> None:
        self.xp = xp = namespace(projected)
        self.order = xp.argsort(projected, axis=-1)
        self.values = xp.take_along_axis(projected, self.order, axis=-1)
        ordered = xp.take_along_axis(
            xp.broadcast_to(weights[:, None, :], projected.shape), self.order, axis=-1
        )
        # Light points need float64, where there is one. Ending at exactly 1 leaves nothing for padding.
        sums = xp.cumulative_sum(xp.astype(ordered, working_like(ordered, False).dtype), axis=-1)
        self.levels = sums / sums[..., -1:]

    def along(self, is_last_step: Any) -> Any:
        """Return the projection that each step of the plan matches."""
        passed = self.xp.astype(is_last_step, self.order.dtype)
        return self.xp.take_along_axis(self.values, self.xp.cumulative_sum(passed, axis=-1) - passed, axis=-1)

    def summed(self, terms: Any, last_steps: Any) -> Any:
        """Add up the terms of each point's steps."""
        xp = self.xp
        sums = xp.cumulative_sum(terms, axis=-1)
        at_ends = xp.concat([xp.take_along_axis(sums, last_steps, axis=-1), sums[..., -1:]], axis=-1)
        return self._unsorted(_differences(at_ends))

    def potentials(self, costs: Any, last_steps: Any) -> Any:
        xp = self.xp
        jumps = xp.take_along_axis(costs[..., 1:] - costs[..., :-1], last_steps, axis=-1)
        return self._unsorted(
            xp.cumulative_sum(xp.concat([xp.zeros_like(costs[..., :1]), jumps], axis=-1), axis=-1)
        )

    def _unsorted(self, values: Any) -> Any:
        return self.xp.take_along_axis(values, self.xp.argsort(self.order, axis=-1), axis=-1)


def _differences(sums: Any) -> Any:
    xp = namespace(sums)
    return sums - xp.concat([xp.zeros_like(sums[..., :1]), sums], axis=-1)[..., :-1]


LOSS = Loss(_compiled, _in_any_library, _in_any_library, is_traceable=True)
