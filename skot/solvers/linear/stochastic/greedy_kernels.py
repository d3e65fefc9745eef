"""The inner loop of greedy matrix scaling."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from skot._typing import Array
from skot.backends.compiled.intrinsics import exp2, larger, over
from skot.backends.compiled.jit import vectorised
from skot.backends.compiled.softmax import FLOOR_64, LOG2_E


class Sampling(IntEnum):
    GREEDY = 0
    UNIFORM = 1
    POWER = 2
    SOFTMAX = 3


class Rule(NamedTuple):
    sampling: int
    parameter: float  # the power or the temperature
    block_size: int  # lines that are chosen together, from the same violations


class Lines(NamedTuple):
    wanted: Array
    sums: Array
    scalings: Array
    violations: Array
    priorities: Array


_GREEDY, _UNIFORM, _POWER = int(Sampling.GREEDY), int(Sampling.UNIFORM), int(Sampling.POWER)
_SERIES_RADIUS = 0.25  # within which the series is accurate
_STRIDE = 64  # priorities that a draw sums and passes over at once
_TINY = 1e-100


@vectorised
def rescale_lines(matrix: Array, transpose: Array, lines: Lines, rule: Rule, draws: Array) -> None:
    """Rescale one line for each uniform draw."""
    wanted, sums, scalings, violations, priorities = lines
    n = len(matrix)
    stale_rows = stale_columns = True
    for turn in range(len(draws)):
        if turn % rule.block_size == 0:
            if stale_rows and rule.sampling != _UNIFORM:
                _measure(wanted[:n], sums[:n], violations[:n])
            if stale_columns and rule.sampling != _UNIFORM:
                _measure(wanted[n:], sums[n:], violations[n:])
            stale_rows = stale_columns = False
            _set_priorities(violations, rule, priorities)
        line = _largest(priorities) if rule.sampling == _GREEDY else _draw(priorities, draws[turn])
        if line < n:
            scalings[line] = _rescale(matrix[line], wanted[line], scalings[line], scalings[n:], sums[n:])
            stale_columns = True
        else:
            column = transpose[line - n]
            scalings[line] = _rescale(column, wanted[line], scalings[line], scalings[:n], sums[:n])
            stale_rows = True
        sums[line] = wanted[line]
        violations[line] = 0.0
        priorities[line] = 0.0


@vectorised
def _rescale(entries: Array, wanted: float, scaling: float, crossing: Array, crossing_sums: Array) -> float:
    total = 0.0
    for k in range(len(entries)):
        total += entries[k] * crossing[k]
    new = min(max(wanted / total, _TINY), 1 / _TINY)
    for k in range(len(entries)):
        crossing_sums[k] += (new - scaling) * entries[k] * crossing[k]
    return new


@vectorised
def _measure(wanted: Array, sums: Array, out: Array) -> None:
    """Write `s - w + w log(w / s)`. A series in (s - w) / (s + w) vectorises, and does not cancel."""
    n_far = 0
    for k in range(len(out)):
        z = (sums[k] - wanted[k]) / (abs(sums[k]) + wanted[k])
        square = z * z
        series = 1 / 3 + square * (1 / 5 + square * (1 / 7 + square * (1 / 9 + square / 11)))
        out[k] = z * (sums[k] - wanted[k] - 2 * wanted[k] * square * series)
        n_far += abs(z) > _SERIES_RADIUS
    for k in range(len(out) if n_far else 0):
        if abs(sums[k] - wanted[k]) > _SERIES_RADIUS * (abs(sums[k]) + wanted[k]):
            out[k] = sums[k] - wanted[k] - wanted[k] * np.log(max(sums[k] / wanted[k], 1e-300))


@vectorised
def _set_priorities(violations: Array, rule: Rule, priorities: Array) -> None:
    if rule.sampling == _UNIFORM:
        for k in range(len(priorities)):
            priorities[k] = 1.0
    elif rule.sampling == _GREEDY or (rule.sampling == _POWER and rule.parameter == 1):
        for k in range(len(priorities)):
            priorities[k] = violations[k]
    elif rule.sampling == _POWER:
        top = max(_maximum(violations), 1e-300)
        for k in range(len(priorities)):
            priorities[k] = (max(violations[k], 0.0) / top) ** rule.parameter
    else:
        top = _maximum(violations)
        rate = over(LOG2_E, rule.parameter)
        for k in range(len(priorities)):
            priorities[k] = exp2((violations[k] - top) * rate, FLOOR_64)


@vectorised
def _maximum(values: Array) -> float:
    top = values[0]
    for k in range(len(values)):
        top = larger(top, values[k])
    return top


@vectorised
def _largest(values: Array) -> int:
    top = _maximum(values)
    found = 0
    for k in range(len(values)):
        found = max(found, k if values[k] == top else 0)
    return found


@vectorised
def _total(values: Array) -> float:
    total = 0.0
    for k in range(len(values)):
        total += values[k]
    return total


@vectorised
def _draw(priorities: Array, uniform: float) -> int:
    """Pick an index in proportion to its priority, passing over whole strides first."""
    left = uniform * _total(priorities)
    for start in range(0, len(priorities), _STRIDE):
        stride = priorities[start : start + _STRIDE]
        total = _total(stride)
        if total <= left:
            left -= total
            continue
        for k in range(len(stride)):
            left -= stride[k]
            if left < 0:
                return start + k
    return len(priorities) - 1
