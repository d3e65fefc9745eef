"""The Monge map between Gaussians, which is affine (Peyré and Cuturi, 2019, Remark 2.31)."""

from typing import NamedTuple

import numpy as np

from skot._memory import require_room
from skot._scaling import safe_unit
from skot._typing import Array, ArrayLike
from skot._validation import as_floats, check_finite
from skot.numerics.spectral import covariance_root, nearest_rotation


class Gaussian(NamedTuple):
    """A mean, and the covariance `axes.T @ diag(deviations**2) @ axes`, whose null space is left out.

    Square roots taken from the data keep twice the digits of a covariance matrix.
    """

    mean: Array
    axes: Array
    deviations: Array

    @property
    def root(self) -> Array:
        """The covariance's symmetric square root."""
        require_room_for_features(len(self.mean), len(self.mean))
        return self.axes.T * self.deviations @ self.axes


def require_room_for_features(*shape: int) -> None:
    require_room("A matrix between features", shape, 8, "Reduce them first, as with PCA.")


def fit_gaussian(points: Array, weights: Array, shrinkage: float | None) -> Gaussian:
    """Fit weights that sum to 1. The covariance is shrunk towards a multiple of I; None picks how far."""
    mean = weights @ points.astype(np.float64)
    _, deviations, axes = np.linalg.svd(np.sqrt(weights)[:, None] * (points - mean), full_matrices=False)
    # A direction counts only if it spreads further than the rounding of the coordinates could explain.
    magnitudes = np.sqrt(weights @ points.astype(np.float64) ** 2)
    noise = 2 * np.finfo(points.dtype).eps * (np.abs(axes) @ magnitudes) + 1e-14 * deviations[0]
    axes = axes[deviations > noise]
    variances = deviations[deviations > noise] ** 2
    d = len(mean)
    if shrinkage is None:
        shrinkage = _oracle_shrinkage(variances, d, len(np.unique(points[weights > 0], axis=0)))
    if shrinkage > 0 and len(variances):
        require_room_for_features(d, d)
        complement = np.linalg.qr(axes.T, mode="complete")[0][:, len(axes) :]
        variances = (1 - shrinkage) * np.pad(variances, (0, d - len(axes))) + shrinkage * variances.sum() / d
        axes = np.vstack([axes, complement.T])
    return Gaussian(mean, axes, np.sqrt(variances))


def _oracle_shrinkage(variances: Array, d: int, n_points: int) -> float:
    """Return the oracle approximating shrinkage of Chen, Wiesel, Eldar and Hero (2010), for large d.

    scikit-learn's `oas` takes no weights, and needs the d × d covariance itself.
    """
    if not len(variances):
        return 0.0
    concentration = np.sum((variances / variances.sum()) ** 2)
    excess = (n_points + 1) * (concentration - 1 / d)
    return min((concentration + 1) / excess, 1.0) if excess > 0 else 1.0


def entropic_slopes(source: Gaussian, target: Gaussian, epsilon: float) -> Array:
    """Return the matrix of the entropic map, which is affine too (Janati et al., 2020)."""
    require_room_for_features(len(target.mean), len(source.mean))
    unit = safe_unit(source.deviations, target.deviations)
    root = target.deviations[:, None] / unit * target.axes
    epsilon = epsilon / unit**2
    cross = root @ source.axes.T * (source.deviations / unit)
    squares, vectors = np.linalg.eigh(cross @ cross.T)
    factor = vectors.T @ root
    return factor.T / (np.sqrt(np.maximum(squares, 0) + epsilon**2 / 16) + epsilon / 4) @ factor


def gromov_map(source: Gaussian, target: Gaussian, signs: Array) -> Array:
    """Return the matrix that sends each principal axis to the target's of that rank (Delon et al., 2022)."""
    require_room_for_features(len(target.mean), len(source.mean))
    rank = len(signs)
    scales = signs * target.deviations[:rank] / source.deviations[:rank]
    return target.axes[:rank].T * scales @ source.axes[:rank]


def skew_signs(gaussian: Gaussian, points: Array, weights: Array) -> Array:
    """Return the side of each principal axis on which the points have their longer tail."""
    skews = weights @ ((points - gaussian.mean) @ gaussian.axes.T / gaussian.deviations) ** 3
    return np.where(skews < 0, -1, 1)


def gaussian_map(source: Gaussian, target: Gaussian) -> Array:
    """Return the A for which `target.mean + A @ (x - source.mean)` is the optimal map.

    Directions in which the source does not vary are left as they are.
    """
    source_root = source.deviations[:, None] * source.axes
    target_root = target.deviations[:, None] * target.axes
    # Whiten, turn by the rotation that best aligns the two square roots, and colour again.
    rotation = nearest_rotation(target_root @ source_root.T)
    whitening = source.axes / source.deviations[:, None]
    return target_root.T @ rotation @ whitening + np.eye(len(source.mean)) - source.axes.T @ source.axes


def root_gaps(first: Array, second: Array) -> Array:
    """Return the squared Bures distance between covariances, from their square roots.

    It is the gap that remains after the best rotation. The usual difference of traces loses half the digits.
    """
    gaps = np.sum((first - second @ nearest_rotation(second.mT @ first)) ** 2, axis=(-2, -1))
    return np.minimum(gaps, np.sum((first - second) ** 2, axis=(-2, -1)))


def checked_root(covariance: ArrayLike, name: str) -> Array:
    """Return the square root of a user's covariance matrix."""
    matrix = np.atleast_2d(as_floats(covariance, name))
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a square matrix; got shape {matrix.shape}.")
    check_finite(matrix, name)
    root = covariance_root(matrix.astype(np.float64))
    if np.abs(root @ root - matrix).max() > np.sqrt(np.finfo(matrix.dtype).eps) * np.abs(matrix).max():
        raise ValueError(f"{name} must be symmetric and positive semi-definite.")
    return root
