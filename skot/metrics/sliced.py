"""Sliced and max-sliced Wasserstein distances (book, 10.4)."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skot._storage import public
from skot._typing import Array, ArrayLike
from skot._validation import check_count, check_number
from skot.measures.collection import Collection
from skot.metrics.distance import Distance, calibration
from skot.solvers.chunks import bounded_slices
from skot.solvers.closed_form.line import monotone_plan
from skot.solvers.closed_form.quantiles import power_mean, projected_distances, random_directions

_N_STARTS, _MAX_STEPS, _MIN_GAIN = 3, 50, 1e-9
# Each step of the ascent tries these angles along the gradient, all at once.
_ANGLES = 1.2 * 0.4 ** np.arange(12)


@public("skot.metrics")
def sliced_wasserstein_distance(
    X: ArrayLike,
    Y: ArrayLike,
    a: ArrayLike = None,
    b: ArrayLike = None,
    *,
    p: float = 2,
    n_projections: int = 50,
    random_state: Any = 0,
) -> float:
    """Return the p-th root of the mean of `W_p**p` between the samples' projections on random lines.

    Parameters
    ----------
    X, Y, a, b
        Two samples and their weights, as in `wasserstein_distance`.
    p : float, default=2
        The order, from 1 to `inf`.
    n_projections : int, default=50
        The number of directions. They are drawn in orthogonal sets, which lowers the variance.
    random_state : int, RandomState or None, default=0
        Draws the directions. The default makes separate calls comparable.

    Returns
    -------
    float

    Examples
    --------
    >>> from skot.metrics import sliced_wasserstein_distance
    >>> round(sliced_wasserstein_distance([[0, 0]], [[1, 1]]), 6)
    1.0
    """
    return Sliced(p, n_projections, random_state).of_samples(X, Y, a, b)


@public("skot.metrics")
def max_sliced_wasserstein_distance(
    X: ArrayLike,
    Y: ArrayLike,
    a: ArrayLike = None,
    b: ArrayLike = None,
    *,
    p: float = 2,
    n_projections: int = 50,
    random_state: Any = 0,
) -> float:
    """Return the largest `W_p` found between the samples' projections on a line.

    The best few of some random directions are improved by gradient ascent. The problem is not concave, so
    the result is a lower bound on the maximum.

    Parameters
    ----------
    X, Y, a, b, p, n_projections, random_state
        As in `sliced_wasserstein_distance`.

    Returns
    -------
    float

    Examples
    --------
    >>> from skot.metrics import max_sliced_wasserstein_distance
    >>> round(max_sliced_wasserstein_distance([[0, 0]], [[3, 4]]), 6)
    5.0
    """
    return MaxSliced(p, n_projections, random_state).of_samples(X, Y, a, b)


@dataclass(frozen=True)
class Sliced(Distance):
    name = "sliced"
    run_atoms = 2**18  # A run is sorted once for all its pairs.
    p: float = 2
    n_projections: int = 50
    random_state: Any = 0
    directions: Array = calibration()

    def __post_init__(self) -> None:
        check_count(self.n_projections, "n_projections")
        if check_number(self.p, "p", at_most=math.inf) < 1:
            raise ValueError(f"p must be at least 1 for a sliced distance; got {self.p!r}.")

    @property
    def kernel_exponent(self) -> float:
        return min(self.p, 2.0)

    def calibrated(self, X: Collection, Y: Collection) -> Self:
        return replace(self, directions=random_directions(self.n_projections, X.dimension, self.random_state))

    def between(self, X: Collection, Y: Collection, rows: Array, columns: Array) -> Array:
        out = np.empty(len(rows))
        for run in bounded_slices(len(rows), len(self.directions)):
            out[run] = self._combine(X, Y, rows[run], columns[run])
        return out

    def _combine(self, X: Collection, Y: Collection, rows: Array, columns: Array) -> Array:
        return power_mean(projected_distances(X, Y, rows, columns, self.directions, self.p), self.p)


@dataclass(frozen=True)
class MaxSliced(Sliced):
    name = "max_sliced"
    nogil = False
    run_atoms = 2**12

    def _combine(self, X: Collection, Y: Collection, rows: Array, columns: Array) -> Array:
        found = projected_distances(X, Y, rows, columns, self.directions, self.p)
        best = found.max(axis=1)
        for k in np.flatnonzero(best * (X.dimension > 1)):
            i, j = rows[k], columns[k]
            starts = list(self.directions[np.argsort(-found[k], kind="stable")[:_N_STARTS]])
            shift = X.weights_of(i) @ X.points_of(i) - Y.weights_of(j) @ Y.points_of(j)
            if length := np.linalg.norm(shift):
                starts.append(shift / length)
            best[k] = max(best[k], *(self._ascend(X, i, Y, j, start) for start in starts))
        return best

    def _ascend(self, X: Collection, i: int, Y: Collection, j: int, direction: Array) -> float:
        pair = X, Y, np.array([i]), np.array([j])
        x, y, a, b = X.points_of(i), Y.points_of(j), X.weights_of(i), Y.weights_of(j)
        value = projected_distances(*pair, direction[None], self.p).item()
        for _ in range(_MAX_STEPS if value else 0):
            flows, sources, targets = monotone_plan(x @ direction, y @ direction, a, b)
            moves = x[sources] - y[targets]
            gaps = moves @ direction
            slope = (flows * np.sign(gaps) * (np.abs(gaps) / np.abs(gaps).max()) ** (self.p - 1)) @ moves
            turn = slope - (slope @ direction) * direction
            if np.linalg.norm(turn) <= _MIN_GAIN * np.linalg.norm(slope):
                break
            trials = direction + np.outer(np.tan(_ANGLES), turn / np.linalg.norm(turn))
            trials /= np.linalg.norm(trials, axis=1, keepdims=True)
            values = projected_distances(*pair, trials, self.p)[0]
            if values.max() <= value * (1 + _MIN_GAIN):
                return max(value, values.max())
            direction, value = trials[values.argmax()], values.max()
        return value
