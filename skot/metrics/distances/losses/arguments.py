"""Checking the arguments of a loss, and giving them the shapes of a batch."""

from typing import Any

import numpy as np

from skot._arrays import is_foreign, namespace, to_host
from skot._validation import LARGEST_COORDINATE, as_floats
from skot.measures.measure import Measure
from skot.measures.reading import aligned_with, read_cloud, read_samples


def has_batch_axis(points: Any) -> bool:
    depth = 0
    while isinstance(points, list | tuple) and points:
        points = points[0]
        depth += 1
    return depth + getattr(points, "ndim", 0) >= 3


def as_arrays(X: Any, Y: Any, a: Any, b: Any) -> tuple[Any, Any, Any, Any]:
    """Read lists, frames and measures. Foreign arrays stay as they are, with their gradients."""
    Y = aligned_with(X, Y)
    X, a = _as_arrays(X, a, "X", "a")
    Y, b = _as_arrays(Y, b, "Y", "b")
    return X, Y, a, b


def _as_arrays(points: Any, weights: Any, name: str, weights_name: str) -> tuple[Any, Any]:
    is_listed = isinstance(points, list | tuple) and has_batch_axis(points)
    if is_listed and (any(map(is_foreign, points)) or len({len(sample) for sample in points}) > 1):
        raise ValueError(
            f"{name} is a list of samples. Stack them into one array of shape (B, n, d), and pad the short "
            "ones with points of weight 0."
        )
    if not (is_foreign(points) or has_batch_axis(points)):
        is_separate = not isinstance(points, Measure) and (is_foreign(weights) or np.ndim(weights) > 1)
        points, own = read_cloud(points, None if is_separate else weights, name, weights_name)
        weights = weights if is_separate else own
    return _as_array(points, name), None if weights is None else _as_array(weights, weights_name)


def _as_array(values: Any, name: str) -> Any:
    if not is_foreign(values) or namespace(values).isdtype(values.dtype, "complex floating"):
        return as_floats(values, name)
    return values


def batch_shapes(X: Any, Y: Any, a: Any, b: Any) -> list[tuple[int, ...]]:
    """Return the shapes (B, n, d), (B, m, d), (B, n) and (B, m) that the arrays stand for."""
    for points, name in ((X, "X"), (Y, "Y")):
        if not 1 <= points.ndim <= 3:
            raise ValueError(
                f"{name} must be a 1-D or 2-D array of points, or a 3-D batch of those; got shape "
                f"{tuple(points.shape)}."
            )
        if 0 in points.shape:
            raise ValueError(
                f"{name} is empty: it needs at least one row and column; got shape {tuple(points.shape)}."
            )
    (first, n, d), (second, m, width) = _with_three_axes(X), _with_three_axes(Y)
    if d != width or (first != second and first != 1 and second != 1):
        raise ValueError(
            "X and Y must have the same columns, and batches the same length; got shapes "
            f"{tuple(X.shape)} and {tuple(Y.shape)}."
        )
    size = second if first == 1 else first
    for weights, count, name, owner in ((a, n, "a", "X"), (b, m, "b", "Y")):
        is_single = X.ndim < 3 and Y.ndim < 3
        allowed = [(count,), (1, count), (count, 1) if is_single else (size, count)]
        if weights is not None and tuple(weights.shape) not in allowed:
            expected = f"({count},)" if is_single else f"({size}, {count}) or ({count},)"
            raise ValueError(
                f"{name} has shape {tuple(weights.shape)}, but {owner} has {count} points: "
                f"expected shape {expected}."
            )
    return [(size, n, d), (size, m, d), (size, n), (size, m)]


def _with_three_axes(points: Any) -> tuple[int, ...]:
    shape = tuple(points.shape)
    return shape if len(shape) == 3 else (1, *shape) if len(shape) == 2 else (1, *shape, 1)


def broadcast(xp: Any, values: Any, shape: tuple[int, ...]) -> Any:
    """Its library's autodiff sums the gradient of what the pairs share."""
    return None if values is None else xp.broadcast_to(xp.reshape(values, (-1, *shape[1:])), shape)


def soundness(X: Any, Y: Any, a: Any, b: Any) -> Any:
    """Tell for each pair, on its device, whether its numbers are valid."""
    xp = namespace(X)
    largest = min(LARGEST_COORDINATE, float(xp.finfo(X.dtype).max))
    is_sound = xp.all(xp.abs(X) <= largest, axis=(1, 2)) & xp.all(xp.abs(Y) <= largest, axis=(1, 2))
    for weights in (a, b):
        is_valid = (weights >= 0) & (weights < float(xp.finfo(weights.dtype).max) / weights.shape[1])
        is_sound = is_sound & xp.all(is_valid, axis=1) & xp.any(weights > 0, axis=1)
    return is_sound


def refuse(arrays: list[Any], is_sound: Any) -> None:
    """Raise what the first bad pair would raise by itself."""
    k = int(to_host(is_sound).argmin())
    place = f"In pair {k} of the batch: " * (is_sound.shape[0] > 1)
    try:
        read_samples(*(to_host(one[k, ...]) for one in arrays))
    except ValueError as error:
        raise ValueError(f"{place}{error}") from None
    raise ValueError(f"{place}The weights are too large to be summed in their dtype.")
