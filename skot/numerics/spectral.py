"""Functions of symmetric matrices, and the check that a user's are positive."""

from collections.abc import Callable

import numpy as np

from skot._typing import Array, ArrayLike
from skot._validation import as_floats, check_finite


def spectral(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply a function to the eigenvalues of a matrix, or of each in a stack."""
    values, axes = np.linalg.eigh(matrices)
    return axes * function(values)[..., None, :] @ axes.mT


def read_positive(matrices: ArrayLike, name: str) -> Array:
    stack = as_floats(matrices, name)
    if stack.ndim < 2 or not stack.size or stack.shape[-1] != stack.shape[-2]:
        raise ValueError(f"{name} must end in two axes of one length; got shape {stack.shape}.")
    check_finite(stack, name)
    slack, stack = np.sqrt(np.finfo(stack.dtype).eps) * np.abs(stack).max(), stack.astype(np.float64)
    if np.abs(stack - stack.mT).max() > slack or np.linalg.eigvalsh(stack).min() < -slack or not slack:
        raise ValueError(f"{name} must be symmetric, positive semi-definite and not all 0.")
    return (stack + stack.mT) / 2
