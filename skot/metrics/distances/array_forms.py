"""The closed-form distances on the array API, whose gradients the arrays' own library derives.

These twins of the compiled sliced and Gaussian distances stay because no library can differentiate those.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from skot._arrays import (
    beside,
    device_of,
    first_foreign,
    is_abstract,
    is_foreign,
    namespace,
    template,
    to_host,
    wants_gradient,
    without_gradient,
)
from skot.backends.autodiff import first_order_only
from skot.backends.devices import choose_library
from skot.measures.reading import aligned_with, read_cloud, read_samples
from skot.numerics.spectral import nearest_rotation


def in_callers_library(
    on_host: Callable[..., float], form: Callable[..., Any], backend: str, *given: Any
) -> Any:
    """Evaluate a distance between two samples. Compiled code serves unless a device or a gradient calls."""
    like = first_foreign(*given)
    library = choose_library(backend, *given)
    if any(map(wants_gradient, given)):
        library = like
    if library is None:
        value = on_host(*given)
    else:
        work = _most_precise(library)
        X, Y, a, b = (beside(first_order_only(one), work, work.dtype) for one in _checked(*given))
        xp = namespace(X)
        X, Y = (xp.reshape(points, (points.shape[0], -1)) for points in (X, Y))
        value = form(X, Y, _shares(a), _shares(b))
    return float(to_host(value)) if like is None else beside(value, like, template(*given).dtype)


def _most_precise(like: Any) -> Any:
    xp = namespace(like)
    offered = xp.__array_namespace_info__().dtypes(device=device_of(like), kind="real floating")
    return xp.astype(template(like), offered.get("float64", xp.float32))


def _checked(*given: Any) -> list[Any]:
    """Raise on bad input. Under `jax.jit` only shapes can be checked, and bad numbers end in NaN."""
    X, Y, a, b = (np.ones(one.shape) if is_abstract(one) else without_gradient(one) for one in given)
    read_samples(X, Y, a, b)
    (X, a), (Y, b) = read_cloud(X, a, "X", "a"), read_cloud(aligned_with(X, Y), b, "Y", "b")
    return [one if is_foreign(one) else read for one, read in zip(given, (X, Y, a, b), strict=True)]


def _shares(weights: Any) -> Any:
    xp = namespace(weights)
    return xp.reshape(xp.where(weights < 0, xp.nan, weights) / xp.sum(weights), (-1,))


def _root(power: Any, p: float) -> Any:
    """Take the p-th root, whose slope at 0 counts as 0."""
    xp = namespace(power)
    return xp.where(power <= 0, 0.0, xp.where(power <= 0, 1.0, power) ** (1 / p))


def sliced(directions: Callable[[int], Any], p: float, X: Any, Y: Any, a: Any, b: Any) -> Any:
    xp = namespace(X)
    n = X.shape[0]
    lines = beside(directions(X.shape[1]), X, X.dtype)
    centre = without_gradient(a @ X)
    values, levels = [], []
    for points, weights in ((X, a), (Y, b)):
        projected = lines @ (points - centre).T
        order = xp.argsort(projected, axis=1)
        values.append(xp.take_along_axis(projected, order, axis=1))
        sorted_weights = xp.reshape(xp.take(weights, xp.reshape(order, (-1,))), order.shape)
        levels.append(xp.cumulative_sum(sorted_weights, axis=1)[:, :-1])
    # Between two consecutive levels of either sample, one point of each is matched.
    last_level = xp.ones_like(values[0][:, :1])
    merged = xp.concat([*levels, last_level], axis=1) if n + Y.shape[0] > 2 else last_level
    order = xp.argsort(merged, axis=1)
    ends = xp.take_along_axis(merged, order, axis=1)
    flows = ends - xp.concat([xp.zeros_like(ends[:, :1]), ends], axis=1)[:, :-1]
    owners = (order < n - 1, (order >= n - 1) & (order < merged.shape[1] - 1))
    passed = (xp.astype(side, order.dtype) for side in owners)
    places = [xp.cumulative_sum(step, axis=1) - step for step in passed]
    x, y = (xp.take_along_axis(side, at, axis=1) for side, at in zip(values, places, strict=True))
    gaps = xp.abs(x - y)
    longest = xp.max(xp.where(flows > 8 * float(xp.finfo(flows.dtype).eps), gaps, 0.0))
    if p == math.inf:
        return longest
    unit = without_gradient(xp.where(longest > 0, longest, 1.0))
    return unit * _root(xp.mean(xp.sum(flows * (gaps / unit) ** float(p), axis=1)), p)


def gaussian(X: Any, Y: Any, a: Any, b: Any) -> Any:
    """With `x.T @ x` a covariance, the Bures distance is what the best rotation of y leaves between them."""
    xp = namespace(X)
    x_mean, y_mean = a @ X, b @ Y
    x, y = _root(a, 2)[:, None] * (X - x_mean), _root(b, 2)[:, None] * (Y - y_mean)
    # Rotations are optimal, so they pass no gradient, and need none of their own.
    x_basis, y_basis = (xp.linalg.qr(without_gradient(side))[0] for side in (x, y))
    x, y = x_basis.T @ x, y_basis.T @ y
    rotation = nearest_rotation(without_gradient(x @ y.T))
    x, y = (x, rotation @ y) if x.shape[0] >= y.shape[0] else (rotation.T @ x, y)
    squared = xp.sum((x_mean - y_mean) ** 2) + xp.sum((x - y) ** 2)
    for offsets, weights, own, other in ((X - x_mean, a, x, y), (Y - y_mean, b, y, x)):
        if wants_gradient(weights):  # A root hides the slope at a weight of 0, so this term of 0 restores it.
            offsets, stretch = map(without_gradient, (offsets, xp.linalg.pinv(own) @ (own - other)))
            slopes = xp.sum(offsets @ stretch * offsets, axis=1)
            squared = squared + xp.where(weights == 0, weights, 0.0) @ slopes
    return _root(squared, 2)
