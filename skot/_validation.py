"""Checks of user input. Every error names the argument and the cause."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_random_state

from skot._arrays import to_host
from skot._frames import column_labels, frame_numbers, is_frame, is_sparse_frame
from skot._memory import densified, require_dense_room
from skot._scaling import NEGLIGIBLE, extremes, without_negligible
from skot._typing import Array, ArrayLike
from skot._warnings import warn

_LEAST_COORDINATE, LARGEST_COORDINATE = 1e-150, 1e150  # squares of these stay within float64
# Gromov-Wasserstein costs take their second to fourth powers.
_LEAST_DISTANCE, _LARGEST_DISTANCE = 1e-120, 1e75
_LARGEST_MASS = 1e302
_FLOATS = np.dtype(np.float64), np.dtype(np.float32)


def as_floats(values: ArrayLike, name: str) -> Array:
    """Return `values` as a dense float32 or float64 array, which may share their memory."""
    if type(values) is np.ndarray and values.dtype in _FLOATS:
        return values
    if is_frame(values):
        if is_sparse_frame(values):
            require_dense_room(values, name)
        return frame_numbers(values, name)
    values = densified(values, name) if sparse.issparse(values) else to_host(values)
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill or drop them.")
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its dtype is {array.dtype}")
        return array if array.dtype == np.float32 else array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}.") from error


def check_finite(array: Array, name: str, given: ArrayLike = None) -> None:
    """If the array was `given` as a data frame, the error names the column."""
    if np.isfinite(array).all():
        return
    is_bad = np.isnan(array) if np.isnan(array).any() else np.isinf(array)
    labels = column_labels(given)
    place = "" if labels is None else f" in column {labels[is_bad.any(axis=0).argmax()]!r}"
    raise ValueError(f"{name} contains {'NaN' if np.isnan(array).any() else 'infinity'}{place}.")


def check_magnitude(points: Array, name: str) -> None:
    if max(float(points.max()), -float(points.min())) > LARGEST_COORDINATE:
        raise ValueError(f"{name} has values above {LARGEST_COORDINATE:g}, whose squares would overflow.")


def warn_if_too_small(X: Array, Y: Array) -> None:
    is_small = X.size and max(abs(float(X.flat[0])), abs(float(Y.flat[0]))) < _LEAST_COORDINATE
    if is_small and 0 < float(max(np.abs(X).max(), np.abs(Y).max())) < _LEAST_COORDINATE:
        warn(f"All coordinates are below {_LEAST_COORDINATE:g}, so their squares underflow. Scale them up.")


def as_points(values: ArrayLike, name: str) -> Array:
    """Return a sample as an (n, d) array that may share its memory; a flat array is points on a line."""
    points = as_floats(values, name)
    if points.ndim not in (1, 2):
        raise ValueError(f"{name} must be a 1-D or 2-D array of points; got shape {points.shape}.")
    if points.size == 0:
        raise ValueError(f"{name} is empty: it needs at least one row and column; got shape {points.shape}.")
    least, largest = extremes(points)
    if not -LARGEST_COORDINATE <= least <= largest <= LARGEST_COORDINATE:
        check_finite(points, name, values)
        check_magnitude(points, name)
    return points.reshape(len(points), -1)


def check_points(values: ArrayLike, name: str) -> Array:
    """Return a private copy of a sample."""
    return np.array(as_points(values, name), order="C")


def check_structure(values: ArrayLike, name: str) -> Array:
    """Return the distances within one space, which may share their memory."""
    matrix = as_floats(values, name)
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix of distances; got shape {matrix.shape}.")
    check_finite(matrix, name)
    check_distances(matrix, name)
    return matrix


def check_distances(distances: Array, name: str) -> None:
    largest = max(float(distances.max()), -float(distances.min()))
    if largest > _LARGEST_DISTANCE:
        raise ValueError(f"{name} has distances above {_LARGEST_DISTANCE:g}, whose powers would overflow.")
    if 0 < largest < _LEAST_DISTANCE:
        raise ValueError(
            f"{name} has only distances below {_LEAST_DISTANCE:g}, whose powers would underflow."
        )


def check_masses(values: ArrayLike, name: str, size: int, owner: str, *, is_exact: bool = False) -> Array:
    """Return a private float64 copy of `size` masses; None is uniform. `owner` says what sets the size.

    Negligible masses become 0, unless they must be exact because their logarithms count.
    """
    if values is None:
        return np.full(size, 1 / size)
    masses = as_floats(values, name)
    if masses.shape not in ((size,), (size, 1), (1, size)):
        raise ValueError(f"{name} has shape {masses.shape}, but {owner}: expected shape ({size},).")
    least, largest = extremes(masses)
    if not least >= 0 or largest == math.inf:
        check_finite(masses, name)
        raise ValueError(f"{name} has a negative weight ({least:g} at index {masses.argmin()}).")
    if not largest:
        raise ValueError(f"{name} has no mass: every weight is zero.")
    if largest > _LARGEST_MASS:
        raise ValueError(f"{name} has weights above {_LARGEST_MASS:g}, whose sum could overflow.")
    masses = masses.astype(np.float64).ravel()
    return masses if is_exact or least > NEGLIGIBLE * size * largest else without_negligible(masses)


def check_number(value: Any, name: str, *, positive: bool = False, at_most: float | None = None) -> float:
    """Return a number that is at least (or above) 0, and finite unless `at_most` is infinite."""
    if type(value) is float and at_most is None and 0 <= value < math.inf and (value or not positive):
        return value
    value = to_host(value).item() if getattr(value, "shape", None) == () else value
    valid = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if valid else math.nan
    low_enough = math.isfinite(number) if at_most is None else number <= at_most
    if not (low_enough and (number > 0 if positive else number >= 0)):
        upper = "inf)" if at_most is None else f"{at_most:g}]"
        raise ValueError(f"{name} must be a number in {'(' if positive else '['}0, {upper}; got {value!r}.")
    return number


def check_optional_number(value: Any, name: str, *, positive: bool = False) -> float | None:
    return None if value is None else check_number(value, name, positive=positive)


def check_times(times: ArrayLike) -> Array:
    moments = as_floats(times, "times").astype(np.float64)
    if moments.ndim > 1 or not ((moments >= 0) & (moments <= 1)).all():
        raise ValueError(f"times must be one or several numbers from 0 to 1; got {times!r}.")
    return moments


def check_values(values: ArrayLike, name: str, size: int) -> Array:
    """Return a number, or a row of them, for each of `size` points."""
    table = as_floats(values, name)
    if table.ndim not in (1, 2) or len(table) != size:
        raise ValueError(f"{name} must have shape ({size},) or ({size}, k); got {table.shape}.")
    check_finite(table, name)
    return table


def check_count(value: Any, name: str) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer; got {value!r}.")
    return int(value)


def check_optional_count(value: Any, name: str) -> int | None:
    return None if value is None else check_count(value, name)


def check_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_option(value: Any, name: str, options: Collection[str | None]) -> None:
    if not (value is None or isinstance(value, str)) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def draw_seed(random_state: Any) -> int:
    return int(check_random_state(random_state).randint(2**31 - 1))


def generator(random_state: Any) -> np.random.Generator:
    """Return a generator that is seeded by scikit-learn's kind of `random_state`."""
    return np.random.default_rng(draw_seed(random_state))


def check_positive_matrices(matrices: ArrayLike, name: str) -> Array:
    stack = as_floats(matrices, name)
    if stack.ndim < 2 or not stack.size or stack.shape[-1] != stack.shape[-2]:
        raise ValueError(f"{name} must end in two axes of one length; got shape {stack.shape}.")
    check_finite(stack, name)
    slack = np.sqrt(np.finfo(stack.dtype).eps) * np.abs(stack).max()
    stack = stack.astype(np.float64)
    if np.abs(stack - stack.mT).max() > slack or np.linalg.eigvalsh(stack).min() < -slack or not slack:
        raise ValueError(f"{name} must be symmetric, positive semi-definite and not all 0.")
    return (stack + stack.mT) / 2


def check_image(masses: ArrayLike, name: str) -> Array:
    """Return masses whose own shape is that of their grid."""
    values = as_floats(masses, name)
    if not values.ndim or not values.size:
        raise ValueError(f"{name} must be an array with a mass for each cell; got shape {values.shape}.")
    return check_masses(values.ravel(), name, values.size, "").reshape(values.shape)
