"""Masses whose own shape is that of their grid."""

from skot._typing import Array, ArrayLike
from skot._validation import as_floats, check_masses


def read_image(masses: ArrayLike, name: str) -> Array:
    values = as_floats(masses, name)
    if not values.ndim or not values.size:
        raise ValueError(f"{name} must be an array with a mass for each cell; got shape {values.shape}.")
    return check_masses(values.ravel(), name, values.size, "").reshape(values.shape)
