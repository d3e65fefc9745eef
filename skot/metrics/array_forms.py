"""The closed-form distances on the array API, whose gradients the arrays' own library derives."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from skot._arrays import (
    beside,
    first_foreign,
    is_abstract,
    namespace,
    template,
    to_host,
    wants_gradient,
    without_gradient,
)
from skot.backends.devices import choose_library
from skot.measures.reading import read_samples


def in_callers_library(
    on_host: Callable[..., float], form: Callable[..., Any], backend: str, *given: Any
) -> Any:
    """Evaluate a distance between two samples. Compiled code serves unless a device or a gradient calls."""
    like, library = first_foreign(*given), choose_library(backend, *given)
    if any(map(wants_gradient, given)):
        library = like
    if library is None:
        value = on_host(*given)
    else:
        if not any(map(is_abstract, given)):
            read_samples(*map(without_gradient, given))  # Raises on bad input.
        library = template(library)
        dtype = library.dtype if namespace(like) is namespace(library) else None
        X, Y = (
            beside(np.asarray(one, float) if isinstance(one, list) else one, library, dtype)
            for one in given[:2]
        )
        xp = namespace(X)
        X, Y = (xp.reshape(points, (points.shape[0], -1)) for points in (X, beside(Y, X, X.dtype)))
        value = form(X, Y, _shares(given[2], X), _shares(given[3], Y))
    return float(to_host(value)) if like is None else beside(value, like, template(like).dtype)


def _shares(weights: Any, points: Any) -> Any:
    xp = namespace(points)
    weights = (
        xp.ones_like(points[:, 0])
        if weights is None
        else xp.reshape(beside(weights, points, points.dtype), (-1,))
    )
    return weights / xp.sum(weights)


def _root(power: Any, p: float) -> Any:
    """Take the p-th root, whose slope at 0 counts as 0."""
    xp = namespace(power)
    return xp.where(power > 0, xp.where(power > 0, power, 1.0) ** (1 / p), 0.0)


def sliced(directions: Callable[[int], Any], p: float, X: Any, Y: Any, a: Any, b: Any) -> Any:
    xp, n = namespace(X), X.shape[0]
    lines, centre = beside(directions(X.shape[1]), X, X.dtype), without_gradient(a @ X)
    values, levels = [], []
    for points, weights in ((X, a), (Y, b)):
        projected = lines @ (points - centre).T
        order = xp.argsort(projected, axis=1)
        values.append(xp.take_along_axis(projected, order, axis=1))
        levels.append(
            xp.cumulative_sum(xp.reshape(xp.take(weights, xp.reshape(order, (-1,))), order.shape), axis=1)[
                :, :-1
            ]
        )
    # Between two consecutive levels of either sample, one point of each is matched.
    merged = (
        xp.concat([*levels, xp.ones_like(values[0][:, :1])], axis=1)
        if n + Y.shape[0] > 2
        else xp.ones_like(values[0])
    )
    order = xp.argsort(merged, axis=1)
    ends = xp.take_along_axis(merged, order, axis=1)
    flows = ends - xp.concat([xp.zeros_like(ends[:, :1]), ends], axis=1)[:, :-1]
    passed = (
        xp.astype(side, order.dtype)
        for side in (order < n - 1, (order >= n - 1) & (order < merged.shape[1] - 1))
    )
    x, y = (
        xp.take_along_axis(side, xp.cumulative_sum(step, axis=1) - step, axis=1)
        for side, step in zip(values, passed, strict=True)
    )
    gaps = xp.abs(x - y)
    longest = xp.max(xp.where(flows > 8 * float(xp.finfo(flows.dtype).eps), gaps, 0.0))
    if p == math.inf:
        return longest
    unit = without_gradient(xp.where(longest > 0, longest, 1.0))
    return unit * _root(xp.mean(xp.sum(flows * (gaps / unit) ** float(p), axis=1)), p)


def gaussian(X: Any, Y: Any, a: Any, b: Any) -> Any:
    """With `x.T @ x` a covariance, the Bures distance is what the best rotation of y leaves between them."""
    xp, (x_mean, y_mean) = namespace(X), (a @ X, b @ Y)
    x, y = _root(a, 2)[:, None] * (X - x_mean), _root(b, 2)[:, None] * (Y - y_mean)
    # Rotations are optimal, so they pass no gradient, and need none of their own.
    x_basis, y_basis = (xp.linalg.qr(without_gradient(side))[0] for side in (x, y))
    x, y = x_basis.T @ x, y_basis.T @ y
    left, _, right = xp.linalg.svd(without_gradient(x @ y.T), full_matrices=False)
    x, y = (x, left @ right @ y) if x.shape[0] >= y.shape[0] else (right.T @ left.T @ x, y)
    return _root(xp.sum((x_mean - y_mean) ** 2) + xp.sum((x - y) ** 2), 2)
