"""Barycenters from those of the samples' projections on lines (Peyré and Cuturi, 2019, §10.4)."""

import numpy as np
from scipy.signal import fftconvolve

from skot._progress import steps
from skot._typing import Array
from skot.geometry.separable import lattice_of
from skot.measures.collection import Collection
from skot.solvers.barycenter.free_support import mean_variance
from skot.solvers.barycenter.quantile import mean_quantiles
from skot.solvers.barycenter.result import Barycenter
from skot.solvers.closed_form.quantiles import half_circle

_MAX_ITER = 5000
# Slices are sampled in this many steps a pixel, from this many quantiles a step.
_STEPS, _QUANTILES = 4, 16


def sliced_cloud(
    X: Collection, shares: Array, points: Array, directions: Array, tol: float, max_iter: int | None
) -> Barycenter:
    """Alternately match the points to the wanted quantiles by rank, and place them by least squares."""
    wanted = mean_quantiles(X, shares, directions, len(points))
    unit = mean_variance(X, shares)
    inverse = np.linalg.pinv(directions)
    matched = np.empty_like(wanted)
    for n_iter in steps(range(1, (max_iter or _MAX_ITER) + 1), "rounds", max_iter):  # noqa: B007
        np.put_along_axis(matched, (directions @ points.T).argsort(), wanted, axis=1)
        previous = points
        points = (inverse @ matched).T
        error = np.sum((points - previous) ** 2) / (len(points) * unit) if unit else 0.0
        if error <= tol:
            break
    return Barycenter(points, np.full(len(points), 1 / len(points)), n_iter, error)


def radon_image(X: Collection, shares: Array, n_projections: int | None) -> Barycenter:
    """Invert the Radon transform whose slices are the 1-D barycenters, by filtered back-projection."""
    lattice = lattice_of(X.points)
    if lattice is None or len(lattice.axes) != 2 or min(map(len, lattice.axes)) < 2:
        raise ValueError("solver='radon' needs histograms on a 2-D Grid.")
    spacings = [np.diff(nodes) for nodes in lattice.axes]
    if any(np.ptp(gaps) > 1e-6 * gaps[0] for gaps in spacings):
        raise ValueError("solver='radon' needs evenly spaced bins.")
    width = max(gaps[0] for gaps in spacings)
    centre = X.points.mean(axis=0)
    reach = int(np.linalg.norm(X.points - centre, axis=1).max() / width) + 2
    directions = half_circle(n_projections or 3 * reach, 0.5)
    offsets = np.arange(-_STEPS * reach, _STEPS * reach + 1) / _STEPS
    lags = np.arange(1 - len(offsets), len(offsets)) / _STEPS
    ramp = np.sinc(lags) / 2 - np.sinc(lags / 2) ** 2 / 4  # The filter |frequency|, up to the pixels' limit.
    image = np.zeros(len(X.points))
    slices = mean_quantiles(X, shares, directions, _QUANTILES * len(offsets))
    for direction, quantiles in zip(directions, slices, strict=True):
        below, part = np.divmod(((quantiles - direction @ centre) / width + reach) * _STEPS, 1)
        profile = np.bincount(np.r_[below, below + 1].astype(np.int64), np.r_[1 - part, part], len(offsets))
        filtered = fftconvolve(profile / len(quantiles), ramp, "same")
        image += np.interp((X.points - centre) @ direction / width, offsets, filtered)
    pixel = spacings[0][0] * spacings[1][0] / width**2
    return Barycenter(X.points, _nearest_histogram(image * pixel * np.pi / len(directions)))


def _nearest_histogram(values: Array) -> Array:
    """Project onto the simplex. Lowering all values alike removes the faint streaks of the inversion."""
    ordered = np.sort(values)[::-1]
    level = np.max((np.cumsum(ordered) - 1) / np.arange(1, len(values) + 1))
    weights = np.maximum(values - max(level, 0), 0)
    return weights / weights.sum()
