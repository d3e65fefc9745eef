"""Sliced and max-sliced Wasserstein distances (Peyré and Cuturi, 2019, §10.4)."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skot._scaling import power_mean
from skot._typing import Array, ArrayLike
from skot._validation import check_count, check_number
from skot.backends import Formula
from skot.backends.jobs import bounded_slices
from skot.measures.collection import Collection
from skot.measures.pairs import loop_over_pairs, pairs_of
from skot.metrics.distances.base import Distance, calibration
from skot.metrics.distances.losses.call import call_loss
from skot.metrics.distances.max_sliced_ascent import MAX_COMPILED_POINTS, ascend_direction, ascent_loop
from skot.solvers.closed_form.quantiles import projected_distances, random_directions

# An ascent takes about this many times as long as an exact solve of the same pair.
_N_STARTS, _EFFORT = 3, 50


def sliced_wasserstein_distance(
    X: ArrayLike,
    Y: ArrayLike,
    a: ArrayLike = None,
    b: ArrayLike = None,
    *,
    p: float = 2,
    n_projections: int = 50,
    random_state: Any = 0,
    backend: str = "auto",
) -> Any:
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
        Draws the directions, which a batch shares. The default makes separate calls comparable. To train,
        pass None, so that each step sees new ones.
    backend : str, default="auto"
        As in `skot.solve`.

    Returns
    -------
    float, or array of shape (B,)
        For another library's arrays, an array of that library, through which gradients flow.

    Examples
    --------
    >>> from skot.metrics import sliced_wasserstein_distance
    >>> round(sliced_wasserstein_distance([[0, 0]], [[1, 1]]), 6)
    1.0
    """
    parameters = {"p": p, "n_projections": n_projections, "random_state": random_state}
    return call_loss(Sliced, parameters, backend, X, Y, a, b)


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
        for run in bounded_slices(len(rows), len(self.directions) + X.dimension):
            out[run] = self._combine(X, Y, rows[run], columns[run])
        return out

    def _combine(self, X: Collection, Y: Collection, rows: Array, columns: Array) -> Array:
        return power_mean(projected_distances(X, Y, rows, columns, self.directions, self.p).T, self.p)


@dataclass(frozen=True)
class MaxSliced(Sliced):
    name = "max_sliced"
    run_atoms = 2**12

    def _combine(self, X: Collection, Y: Collection, rows: Array, columns: Array) -> Array:
        found = projected_distances(X, Y, rows, columns, self.directions, self.p)
        best = found.max(axis=1)
        if X.dimension == 1:
            return best
        shifts = _means(X, rows) - _means(Y, columns)
        lengths = np.linalg.norm(shifts, axis=1, keepdims=True)
        starts = self.directions[np.argsort(-found, kind="stable")[:, :_N_STARTS]]
        starts = np.hstack([starts, (shifts / np.where(lengths > 0, lengths, 1))[:, None]])
        reached = np.full(len(rows), np.nan)
        pairs = pairs_of(X, Y, rows, columns, Formula.EUCLIDEAN)
        loop_over_pairs(ascent_loop, pairs, _suits_compiled, starts, float(self.p), reached, effort=_EFFORT)
        for k in np.flatnonzero(np.isnan(reached)):
            values = [ascend_direction(X, rows[k], Y, columns[k], start, self.p) for start in starts[k]]
            reached[k] = max(values)
        return np.maximum(best, reached)


def _suits_compiled(n: Array, m: Array) -> Array:
    return n + m <= MAX_COMPILED_POINTS


def _means(X: Collection, samples: Array) -> Array:
    distinct, places = np.unique(samples, return_inverse=True)
    return (X.take(distinct).matrix() @ X.points)[places]
