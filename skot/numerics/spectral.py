"""Functions of matrices, through their eigenvalues or singular values. Each takes a stack too."""

from collections.abc import Callable

import numpy as np

from skot._arrays import namespace
from skot._typing import Array


def spectral(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply a function to the eigenvalues of a matrix, or of each in a stack."""
    values, axes = np.linalg.eigh(matrices)
    return axes * function(values)[..., None, :] @ axes.mT


def covariance_root(covariances: Array) -> Array:
    """Return the symmetric square root."""

    def root(variances: Array) -> Array:
        # The root of rounding noise would be far from negligible.
        noise = variances.shape[-1] * np.finfo(float).eps * np.abs(variances[..., -1:])
        return np.sqrt(np.where(variances > noise, variances, 0))

    return spectral(root, covariances)


def nearest_rotation(matrices: Array) -> Array:
    """Return the polar factor. That of `A.T @ B` is the R that brings `A @ R` nearest to B (Procrustes)."""
    left, _, right = namespace(matrices).linalg.svd(matrices, full_matrices=False)
    return left @ right
