"""Gradient ascent on the direction along which two samples differ most.

It stands twice, for speed: NumPy sorts large samples faster, and compiled code spares small ones its calls.
"""

import numpy as np

from skot._typing import Array
from skot.backends.compiled.jit import strict
from skot.measures.collection import Collection
from skot.measures.pairs import Pairs, sample_of
from skot.solvers.closed_form.quantiles import line_distance, projected_distances
from skot.solvers.linear.exact.line import monotone_plan

_MAX_STEPS, _MIN_GAIN = 50, 1e-9
# Each step tries these angles along the gradient.
_TANGENTS = np.tan(1.2 * 0.4 ** np.arange(12))
MAX_COMPILED_POINTS = 600  # in both samples together


def ascend_direction(X: Collection, i: int, Y: Collection, j: int, direction: Array, p: float) -> float:
    pair = X, Y, np.array([i]), np.array([j])
    x, y = X.points_of(i), Y.points_of(j)
    a, b = X.weights_of(i), Y.weights_of(j)
    value = projected_distances(*pair, direction[None], p).item()
    for _ in range(_MAX_STEPS if value else 0):
        flows, sources, targets = monotone_plan(x @ direction, y @ direction, a, b)
        moves = x[sources] - y[targets]
        gaps = moves @ direction
        slope = (flows * np.sign(gaps) * (np.abs(gaps) / np.abs(gaps).max()) ** (p - 1)) @ moves
        tangential = slope - (slope @ direction) * direction
        if np.linalg.norm(tangential) <= _MIN_GAIN * np.linalg.norm(slope):
            break
        trials = direction + np.outer(_TANGENTS, tangential / np.linalg.norm(tangential))
        trials /= np.linalg.norm(trials, axis=1, keepdims=True)
        values = projected_distances(*pair, trials, p)[0]
        if values.max() <= value * (1 + _MIN_GAIN):
            return max(value, values.max())
        direction = trials[values.argmax()]
        value = values.max()
    return value


@strict
def ascent_loop(pairs: Pairs, run: Array, starts: Array, p: float, out: Array) -> None:
    """The same for small pairs: write the best value from each pair's starts. Zero vectors are no starts."""
    for k in run:
        x_atoms, a = sample_of(pairs.x, pairs.rows[k])
        y_atoms, b = sample_of(pairs.y, pairs.columns[k])
        x, y = pairs.x.points[x_atoms], pairs.y.points[y_atoms]
        out[k] = 0.0
        for start in starts[k]:
            if _dot(start, start) > 0:
                out[k] = max(out[k], _ascend(x, a, y, b, start.copy(), p))


@strict
def _ascend(x: Array, a: Array, y: Array, b: Array, direction: Array, p: float) -> float:
    value = _distance_along(x, a, y, b, direction, p)
    for _ in range(_MAX_STEPS if value else 0):
        slope = _slope(x, a, y, b, direction, p)
        tangential = slope - _dot(slope, direction) * direction
        length = np.sqrt(_dot(tangential, tangential))
        best = 0.0
        chosen = direction
        if length <= _MIN_GAIN * np.sqrt(_dot(slope, slope)):
            break
        for tangent in _TANGENTS:
            trial = (direction + tangent / length * tangential) / np.sqrt(1 + tangent**2)
            found = _distance_along(x, a, y, b, trial, p)
            if found > best:
                best, chosen = found, trial
        if best <= value * (1 + _MIN_GAIN):
            return max(value, best)
        direction = chosen / np.sqrt(_dot(chosen, chosen))
        value = best
    return value


@strict
def _distance_along(x: Array, a: Array, y: Array, b: Array, direction: Array, p: float) -> float:
    _, x_values, x_levels = _sorted_along(x, a, direction)
    _, y_values, y_levels = _sorted_along(y, b, direction)
    return line_distance(x_values, x_levels, y_values, y_levels, p)


@strict
def _slope(x: Array, a: Array, y: Array, b: Array, direction: Array, p: float) -> Array:
    x_order, x_values, x_levels = _sorted_along(x, a, direction)
    y_order, y_values, y_levels = _sorted_along(y, b, direction)
    largest = line_distance(x_values, x_levels, y_values, y_levels, np.inf)
    slope = np.zeros(len(direction))
    i = j = 0
    reached = 0.0
    while i < len(x) and j < len(y):
        level = min(x_levels[i], y_levels[j])
        gap = x_values[i] - y_values[j]
        weight = (level - reached) * np.sign(gap) * min(abs(gap) / largest, 1.0) ** (p - 1)
        for axis in range(len(slope)):
            slope[axis] += weight * (x[x_order[i], axis] - y[y_order[j], axis])
        i, j = i + (x_levels[i] <= level), j + (y_levels[j] <= level)
        reached = level
    return slope


@strict
def _sorted_along(points: Array, weights: Array, direction: Array) -> tuple[Array, Array, Array]:
    values = np.array([_dot(point, direction) for point in points])
    order = np.argsort(values)
    levels = np.cumsum(weights[order])
    return order, values[order], levels / levels[-1]


@strict
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for axis in range(len(first)):
        total += first[axis] * second[axis]
    return total
