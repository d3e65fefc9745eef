"""The entropic plans from rows of values to their places in order, and the derivatives through them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from skot._memory import require_room
from skot._typing import Array
from skot.backends.compiled.jit import vectorised
from skot.backends.threads import MIN_PARALLEL_ENTRIES, map_and_sum, row_slices, thread_count
from skot.geometry import PointCloud
from skot.solvers.linear.entropic.small import COLD, find_plan
from skot.solvers.linear.gradients import plan_pull_back
from skot.solvers.linear.solve import solve
from skot.solvers.linear.transport import Transport

_MAX_COMPILED = 600  # values in a row
_RUN_ENTRIES = 2**20  # of the plans that are held at once
_ARRAYS_HELD = 7  # for a gradient, each as large as a plan


class _Standardised(NamedTuple):
    scores: Array
    means: Array
    deviations: Array


def _standardised(rows: Array) -> _Standardised:
    means = rows.mean(axis=-1, keepdims=True)
    is_constant = np.ptp(rows, axis=-1, keepdims=True) == 0
    means = np.where(is_constant, rows[..., :1], means)
    units = np.where(is_constant, 1, np.abs(rows - means).max(axis=-1, keepdims=True))
    deviations = np.where(is_constant, 1, units * np.std((rows - means) / units, axis=-1, keepdims=True))
    return _Standardised((rows - means) / deviations, means, deviations)


@dataclass(frozen=True)
class SoftOrder:
    """Both sides are standardised, so the spread of their squared distances is 2. Rows are (B, n)."""

    reg: float
    tol: float
    max_iter: int | None
    gives_ranks: bool  # and else the sorted values

    def apply(self, rows: Array) -> Array:
        if not self.reg or rows.shape[1] == 1:
            return rankdata(rows, axis=1) - 1.0 if self.gives_ranks else np.sort(rows)
        scores, means, deviations = _standardised(rows)
        n = rows.shape[1]
        # Dividing by the plan's own marginals keeps each result a mean.
        inputs = np.stack(
            np.broadcast_arrays(np.arange(n) if self.gives_ranks else scores, 1 + 0 * scores), -1
        )
        sums = np.empty(inputs.shape)
        for run, plans in self._plans(scores):
            if isinstance(plans, Transport):
                sums[run] = (plans.apply if self.gives_ranks else plans.apply_transpose)(inputs[run][0])
            else:
                sums[run] = (plans if self.gives_ranks else plans.mT) @ inputs[run]
        found = sums[..., 0] / sums[..., 1]
        return found if self.gives_ranks else means + deviations * found

    def pull_back(self, rows: Array, cotangents: Array) -> Array:
        n = rows.shape[1]
        slopes = np.zeros(rows.shape)
        if not self.reg or n == 1:
            if not self.gives_ranks:
                np.put_along_axis(slopes, rows.argsort(kind="stable"), cotangents, axis=1)
            return slopes
        require_room("The gradient's plan", (n, n), 8 * _ARRAYS_HELD, "Use shorter rows.")
        scores, _, deviations = _standardised(rows)
        direct = np.zeros(rows.shape)
        for run, found in self._plans(scores):
            plans = found.plan()[None] if isinstance(found, Transport) else found
            if self.gives_ranks:
                weights = n * cotangents[run, :, None] * np.arange(n) / deviations[run, None]
            else:
                weights = n * scores[run, :, None] * cotangents[run, None]
                direct[run] = n * (plans @ cotangents[run, :, None])[..., 0]
            slopes[run] = -2 * plan_pull_back(plans, weights, 2 * self.reg)[0] @ _places(n)
        # Standardising takes out what would shift or scale a whole row.
        slopes -= slopes.mean(axis=1, keepdims=True) + scores * (slopes * scores).mean(axis=1, keepdims=True)
        return direct + slopes

    def _plans(self, scores: Array) -> Iterator[tuple[slice, Array | Transport]]:
        """Yield runs of rows with their stack of plans, or single long rows with their transport."""
        count, n = scores.shape
        if n > _MAX_COMPILED or self.max_iter:
            yield from ((slice(k, k + 1), self._transport(row)) for k, row in enumerate(scores))
            return
        for run in row_slices(count, -(-count * n * n // _RUN_ENTRIES)):
            yield run, self._small_plans(scores[run])

    def _small_plans(self, scores: Array) -> Array:
        count, n = scores.shape
        plans = np.empty((count, n, n))
        is_solved = np.empty(count, bool)

        def task(run: slice) -> tuple[None, int]:
            _find_plans(scores[run], _places(n), 2 * self.reg, self.tol, plans[run], is_solved[run])
            return None, 0

        n_threads = thread_count() if plans.size >= MIN_PARALLEL_ENTRIES // 16 else 1
        map_and_sum(task, row_slices(count, n_threads), n_threads)
        for k in np.flatnonzero(~is_solved):
            plans[k] = self._transport(scores[k]).plan()
        return plans

    def _transport(self, scores: Array) -> Transport:
        cloud = PointCloud(scores, _places(len(scores)))
        return solve(cloud, epsilon=2 * self.reg, tol=self.tol, max_iter=self.max_iter)


def _places(count: int) -> Array:
    return (np.arange(count) - (count - 1) / 2) / np.sqrt((count * count - 1) / 12)


@vectorised
def _find_plans(
    scores: Array, places: Array, epsilon: float, tol: float, plans: Array, is_solved: Array
) -> None:
    n = len(places)
    costs = np.empty((n, n))
    shares = np.empty(n)
    f, g = np.empty(n), np.empty(n)
    for k in range(len(scores)):
        for i in range(n):
            shares[i] = 1 / n
            for j in range(n):
                costs[i, j] = (scores[k, i] - places[j]) * (scores[k, i] - places[j])
        is_solved[k] = find_plan(costs, shares, shares, epsilon, tol, COLD, f, g, plans[k]) > 0
