"""Rows of latitude and longitude, in radians, and the unit vectors in which their means are taken."""

import numpy as np
from scipy.spatial.distance import cdist

from skot._typing import Array
from skot._warnings import warn

_LARGEST_LATITUDE = np.pi / 2 + 1e-6  # float32 rounds the pole up.


def check_latitudes(places: Array) -> None:
    if places.shape[1] == 2 and (largest := np.abs(places[:, 0]).max()) > _LARGEST_LATITUDE:
        warn(
            f"metric='haversine' takes latitude and longitude in radians, but no latitude is {largest:.4g} "
            "radians. If these are degrees, convert them with numpy.radians."
        )


def to_vectors(places: Array) -> Array:
    latitudes, longitudes = places.astype(np.float64).T
    radii = np.cos(latitudes)
    return np.column_stack([radii * np.cos(longitudes), radii * np.sin(longitudes), np.sin(latitudes)])


def great_circle_distances(X: Array, Y: Array) -> Array:
    """Return all angles between two sets of places. Their chords need no trigonometry for each pair."""
    if X.shape[1] != 2:
        raise ValueError(f"it takes 2 columns, latitude and longitude, and not {X.shape[1]}.")
    halves = cdist(to_vectors(X) / 2, to_vectors(Y) / 2)
    np.arcsin(np.minimum(halves, 1, out=halves), out=halves)
    return np.multiply(halves, 2, out=halves)


def to_places(vectors: Array, like: Array) -> Array:
    """Return where vectors of any length point. Longitudes run from 0 to 2π if those of `like` do."""
    x, y, z = vectors.T
    longitudes = np.arctan2(y, x)
    if like[:, 1].max() > np.pi + 1e-6 and like[:, 1].min() >= 0:
        longitudes %= 2 * np.pi
    return np.column_stack([np.arctan2(z, np.hypot(x, y)), longitudes])


def along_great_circles(starts: Array, ends: Array, t: float) -> Array:
    """Return the places that lie the fraction t of the way."""
    first, last = to_vectors(starts), to_vectors(ends)
    angles = 2 * np.arctan2(np.linalg.norm(first - last, axis=1), np.linalg.norm(first + last, axis=1))
    # These are the usual ratios of sines, up to a common factor, and stay defined at an angle of 0.
    weights = [share * np.sinc(share * angles / np.pi)[:, None] for share in (1 - t, t)]
    return to_places(weights[0] * first + weights[1] * last, np.vstack([starts, ends]))
