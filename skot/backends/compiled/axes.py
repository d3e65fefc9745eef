"""Minima along one axis of a grid. Inner loops run across lines, so they are long however short the axis."""

import numpy as np

from skot._typing import Array
from skot.backends.compiled.intrinsics import exp2, larger, minus, over, smaller
from skot.backends.compiled.jit import vectorised
from skot.backends.compiled.softmax import FLOOR_64, LOG2_E

_NEGLIGIBLE = -70.0  # the binary exponent of a term that cannot change its sum


def axis_softmin(lines: Array, costs: Array, epsilon: float) -> Array:
    out = np.empty((len(costs), len(lines)))
    _softmin(np.ascontiguousarray(lines.T), costs, epsilon, out)
    return out


def axis_min(lines: Array, costs: Array) -> tuple[Array, Array]:
    minima = np.full((len(costs), len(lines)), np.inf)
    winners = np.zeros((len(costs), len(lines)), np.int64)
    _min(np.ascontiguousarray(lines.T), costs, minima, winners)
    return minima, winners


@vectorised
def _softmin(across: Array, costs: Array, epsilon: float, out: Array) -> None:
    n_lines = across.shape[1]
    top, total = np.empty(n_lines), np.empty(n_lines)
    rate = over(LOG2_E, epsilon)
    for i in range(len(costs)):
        for line in range(n_lines):
            top[line] = -np.inf
            total[line] = 0.0
        for j in range(len(across)):
            values, cost = across[j], costs[i, j]
            for line in range(n_lines):
                top[line] = larger(top[line], values[line] - cost)
        for j in range(len(across)):
            values, cost = across[j], costs[i, j]
            nearest = -np.inf
            for line in range(n_lines):
                nearest = larger(nearest, minus(values[line] - cost, larger(top[line], -1e308)))
            for line in range(n_lines if nearest * rate > _NEGLIGIBLE else 0):
                total[line] += exp2(minus(minus(values[line], cost), top[line]) * rate, FLOOR_64)
        for line in range(n_lines):
            out[i, line] = -top[line] - epsilon * np.log(max(total[line], 1.0))


@vectorised
def _min(across: Array, costs: Array, minima: Array, winners: Array) -> None:
    for i in range(len(costs)):
        least, winner = minima[i], winners[i]
        for j in range(len(across)):
            values, cost = across[j], costs[i, j]
            for line in range(len(least)):
                reduced = cost - values[line]
                before = least[line]
                winner[line] += (j - winner[line]) * (reduced < before)
                least[line] = smaller(before, reduced)
