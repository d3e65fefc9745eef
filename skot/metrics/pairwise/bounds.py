"""Cheap lower bounds on Wasserstein distances, which spare a search most of its solves."""

import numpy as np
from scipy.spatial.distance import cdist

from skot._typing import Array
from skot.backends import Formula
from skot.backends.jobs import bounded_slices
from skot.measures.collection import Collection
from skot.metrics.distances.wasserstein import Wasserstein
from skot.solvers.closed_form.quantiles import half_circle, quantile_means, random_directions
from skot.solvers.linear.wasserstein_p import MAX_PLAIN_POWER

# Above this dimension a few projections say little more than the mean does.
_MAX_SLICED_DIMENSION = 8
_N_DIRECTIONS, _N_QUANTILES = 16, 24
_RELATIVE_SLACK = 1e-7  # keeps a bound below a distance that is rounded down
_ROUNDING = 1e-12


def _euclidean_order(distance: Wasserstein) -> float:
    """Return the q for which the Euclidean W_q bounds this distance or its root, or 0 if there is none."""
    if distance.period is not None or distance.formula in (None, Formula.COSINE):
        return 0.0
    order = distance.p * (2 if distance.formula == Formula.SQEUCLIDEAN else 1)
    return order if order >= 1 else 0.0


def sketches_of(distance: Wasserstein, X: Collection) -> Array | None:
    """Return the means of each sample's quantile functions, as (n, n_frames, d, n_quantiles).

    A frame is a set of orthogonal directions. In high dimension there is only one, with one quantile.
    """
    d = X.dimension
    if not _euclidean_order(distance):
        return None
    if d > _MAX_SLICED_DIMENSION:
        return (X.matrix() @ X.points).reshape(len(X), 1, d, 1)
    if d == 2:
        directions = half_circle(_N_DIRECTIONS, 0).reshape(2, -1, 2).swapaxes(0, 1).reshape(-1, 2)
    else:
        directions = random_directions(_N_DIRECTIONS // d * d, d, 0)
    out = np.empty((len(X), len(directions), _N_QUANTILES))
    for run in bounded_slices(len(X), out[0].size):
        out[run] = quantile_means(X.take(run), directions, _N_QUANTILES)
    return out.reshape(len(X), -1, d, _N_QUANTILES)


def lower_bounds(distance: Wasserstein, X: Collection, Y: Collection, y_sketches: Array | None) -> Array:
    """Return a matrix that is nowhere above the distances, rounding included."""
    bounds = np.zeros((len(X), len(Y)))
    if y_sketches is not None and (x_sketches := sketches_of(distance, X)) is not None:
        bounds = _sketch_bounds(x_sketches, y_sketches, _euclidean_order(distance))
        bounds = np.maximum(bounds - _ROUNDING * np.abs(x_sketches).max(), 0)
        bounds **= 2 if distance.formula == Formula.SQEUCLIDEAN else 1
    is_sliced = y_sketches is not None and X.dimension <= _MAX_SLICED_DIMENSION
    if X.is_histograms and not is_sliced and distance.period is None:
        np.maximum(bounds, _relaxed_bounds(distance, X, Y), out=bounds)
    return bounds * (1 - _RELATIVE_SLACK)


def _sketch_bounds(x: Array, y: Array, order: float) -> Array:
    """Projecting and averaging only shorten moves, and squared moves add up over orthogonal directions."""
    n_quantiles = x.shape[-1]
    if order >= 2 or n_quantiles == 1:
        metric = "euclidean"
        unit = np.sqrt(n_quantiles)
        width = x.shape[2] * n_quantiles
    else:
        metric = "cityblock"
        unit = n_quantiles
        width = n_quantiles
    x, y = x.reshape(len(x), -1, width), y.reshape(len(y), -1, width)
    bounds = np.zeros((len(x), len(y)))
    for k in range(x.shape[1]):
        np.maximum(bounds, cdist(x[:, k], y[:, k], metric), out=bounds)
    return bounds / unit


def _relaxed_bounds(distance: Wasserstein, X: Collection, Y: Collection) -> Array:
    """Let each bin of Y's samples be served by the nearest bin of X's, whatever that can spare."""
    p = min(distance.p, MAX_PLAIN_POWER)
    weights = Y.matrix()
    out = np.empty((len(X), len(Y)))
    bins = np.flatnonzero(np.bincount(Y.atoms))
    nearest = np.zeros(len(Y.points))
    for i in range(len(X)):
        atoms = X.atoms[X.span(i)]
        nearest[bins] = distance.ground(X, atoms, Y, bins).T.c_transform(np.zeros(len(atoms)))
        out[i] = (weights @ np.maximum(nearest, 0) ** p) ** (1 / p)
    return out
