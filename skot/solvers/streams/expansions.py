"""A potential in a Gaussian kernel's space (Genevay, Cuturi, Peyré and Bach, 2016, section 5).

It is a quadratic, fixed at the start, plus a weighted sum of kernels or of their random Fourier features.
"""

from typing import TypedDict

import numpy as np

from skot._typing import Array
from skot.backends.threads import row_slices
from skot.geometry import PointCloud
from skot.solvers.closed_form.gaussian import Gaussian

_TILE_ENTRIES = 2**20


class Expansion(TypedDict):
    centre: Array
    curvature: Array
    slope: Array
    level: float
    width: float
    basis: Array  # the kernels' centres, in units of the width; or frequencies
    is_fourier: bool
    coefficients: Array  # two rows: the iterate's, and their running mean


def start_expansion(
    own: Gaussian,
    other: Gaussian,
    slopes: Array,
    bandwidth: float,
    n_components: int | None,
    rng: np.random.Generator,
) -> Expansion:
    """Start from the potential of the affine map with these slopes, from one mean to the other."""
    d = len(own.mean)
    n_frequencies = 0 if n_components is None else -(-n_components // 2)
    basis = rng.normal(scale=2**0.5, size=(n_frequencies, d))
    return Expansion(
        centre=own.mean,
        curvature=np.eye(d) - slopes,
        slope=2 * (own.mean - other.mean),
        level=0.0,
        width=bandwidth * (float(np.linalg.norm(own.deviations)) or 1.0),
        basis=basis,
        is_fourier=n_components is not None,
        coefficients=np.zeros((2, 2 * len(basis))),
    )


def standardised(expansion: Expansion, points: Array) -> Array:
    return (points - expansion["centre"]) / expansion["width"]


def with_room_for(expansion: Expansion, points: Array) -> Expansion:
    """Return a copy, which has a kernel at each of the points unless it has features instead."""
    basis = expansion["basis"]
    coefficients = expansion["coefficients"].copy()
    if not expansion["is_fourier"]:
        basis = np.vstack([basis, standardised(expansion, points)])
        coefficients = np.pad(coefficients, [(0, 0), (0, len(points))])
    return {**expansion, "basis": basis, "coefficients": coefficients}


def _features(expansion: Expansion, points: Array) -> Array:
    # Random features are far coarser than float32, whose sines vectorise.
    angles = np.clip(standardised(expansion, points) @ expansion["basis"].T, -1e30, 1e30).astype(np.float32)
    return np.hstack([np.cos(angles), np.sin(angles)]) / np.sqrt(angles.shape[1])


def evaluate(expansion: Expansion, points: Array, averaged: bool) -> Array:
    offsets = points - expansion["centre"]
    weights = expansion["coefficients"][int(averaged)]
    slopes = offsets @ expansion["curvature"] + expansion["slope"]
    values = np.sum(slopes * offsets, axis=1) + expansion["level"]
    if expansion["is_fourier"]:
        for rows in row_slices(len(points), 1 + len(points) * len(weights) // _TILE_ENTRIES):
            values[rows] += _features(expansion, points[rows]) @ weights
    elif len(used := np.flatnonzero(weights)):
        cloud = PointCloud(standardised(expansion, points), expansion["basis"][used])
        values += _kernel_sums(cloud, weights[used])
    return values


def _kernel_sums(cloud: PointCloud, weights: Array) -> Array:
    flat = np.zeros(len(weights))

    def task(rows: slice) -> tuple[Array, int]:
        shares = np.empty((rows.stop - rows.start, len(weights)))
        softmins = cloud.primitives.kernel(cloud.cost_rows(rows, np.float64), flat, 1.0, shares)
        return shares @ weights * np.exp(-softmins), 0

    return np.concatenate(cloud.map_tiles(task)[0])


def mean_kernel(expansion: Expansion, points: Array, masses: Array) -> float:
    """Return how far a step on every point would lift the potential on average."""
    unit = standardised(expansion, points)
    return float(masses @ _kernel_sums(PointCloud(unit, unit), masses))


def add_kernels(expansion: Expansion, points: Array, slots: Array, amounts: Array, averaging: float) -> None:
    """Add a kernel at each point, in place. `slots` counts back from the end to where they have room."""
    iterate, mean = expansion["coefficients"]
    if expansion["is_fourier"]:
        iterate += amounts @ _features(expansion, points)
    else:
        np.add.at(iterate, slots, amounts)
    mean += averaging * (iterate - mean)
