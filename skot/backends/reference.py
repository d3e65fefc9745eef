"""The primitives on the array API: short, and the yardstick for the compiled ones.

`skot.backends.protocol` documents each function.
"""

import math
from typing import Any

from skot._arrays import namespace
from skot.backends.protocol import CostRows, Formula

_MAX_DIRECT_DIMENSION = 8
# A squared distance below this share of |x|² + |y|² has lost too many digits to cancellation.
_CANCELLATION = 1e-4
_TILE_ENTRIES = 2**21


def block(rows: CostRows) -> Any:
    formula, left, right, _ = rows
    xp = namespace(left)
    if formula == Formula.STORED:
        return left
    if formula == Formula.COSINE:
        return xp.clip(1 - left @ right, 0.0, 2.0)
    if formula == Formula.CITYBLOCK:
        return sum(xp.abs(left[:, k : k + 1] - right[k, :]) for k in range(left.shape[1]))
    squares = _squared_distances(left, right)
    return xp.sqrt(squares) if formula == Formula.EUCLIDEAN else squares


def _squared_distances(left: Any, right: Any) -> Any:
    xp = namespace(left)
    if left.shape[1] > _MAX_DIRECT_DIMENSION:
        norms = xp.sum(left**2, axis=1, keepdims=True) + xp.sum(right**2, axis=0)
        squares = norms - 2 * (left @ right)
        if xp.all(squares >= _CANCELLATION * norms):
            return squares
    return sum((left[:, k : k + 1] - right[k, :]) ** 2 for k in range(left.shape[1]))


def _exponents(gains: Any, epsilon: float) -> tuple[Any, Any]:
    """Return `gains / epsilon` less each row's largest, and that largest gain."""
    xp = namespace(gains)
    top = xp.max(gains, axis=1)
    return (gains - xp.where(xp.isfinite(top), top, 0.0)[:, None]) / epsilon, top


def _normalise(exponents: Any, top: Any, epsilon: float) -> tuple[Any, Any]:
    xp = namespace(exponents)
    weights = xp.exp(exponents)
    totals = xp.where(xp.isfinite(top), xp.sum(weights, axis=1), 1.0)
    return -top - epsilon * xp.log(totals), weights / totals[:, None]


def soften(gains: Any, epsilon: float) -> tuple[Any, Any]:
    """Return the soft-mins and the kernel, from `h - C`."""
    return _normalise(*_exponents(gains, epsilon), epsilon)


def softmin(rows: CostRows, h: Any, epsilon: float) -> Any:
    return soften(h - block(rows), epsilon)[0]


def sweep(rows: CostRows, h: Any, epsilon: float, mass: Any, with_cost: bool) -> tuple[Any, Any, Any]:
    xp = namespace(h)
    costs = block(rows)
    softmins, weights = soften(h - costs, epsilon)
    means = xp.sum(weights * xp.where(weights > 0, costs, 0.0), axis=1) if with_cost else xp.zeros_like(mass)
    return softmins, mass @ weights, means


def kernel(rows: CostRows, h: Any, epsilon: float, out: Any) -> Any:
    softmins, weights = soften(h - block(rows), epsilon)
    out[...] = namespace(h).astype(weights, out.dtype)
    return softmins


def sparse_kernel(rows: CostRows, h: Any, epsilon: float, cutoff: Any) -> tuple[Any, Any, Any, Any]:
    xp = namespace(h)
    exponents, top = _exponents(h - block(rows), epsilon)
    keep = exponents > cutoff
    softmins, weights = _normalise(xp.where(keep, exponents, -math.inf), top, epsilon)
    return softmins, xp.count_nonzero(keep, axis=1), xp.nonzero(keep)[1], weights[keep]


def product(kernel: Any, v: Any) -> Any:
    return kernel @ v


def transposed_product(kernel: Any, u: Any) -> Any:
    return u @ kernel


def round_trip(kernel: Any, v: Any, w: Any, divide: bool) -> tuple[Any, Any]:
    z = kernel @ v
    return z, (w / namespace(z).where(z > 0, z, math.inf) if divide else w * z) @ kernel


def cheapest(rows: CostRows, g: Any, k: int, ceiling: Any) -> tuple[Any, Any]:
    xp = namespace(g)
    costs = block(rows)
    reduced = costs - g
    columns = xp.argsort(reduced, axis=1, stable=False)[:, :k]
    found = xp.take_along_axis(reduced, columns, axis=1) < ceiling[:, None]
    return xp.where(found, columns, -1), xp.where(found, xp.take_along_axis(costs, columns, axis=1), math.inf)


def axis_softmin(lines: Any, costs: Any, epsilon: float) -> Any:
    xp = namespace(lines)
    n, m = costs.shape
    n_lines = lines.shape[0]
    step = max(_TILE_ENTRIES // (m * n_lines), 1)
    tiles = (lines - costs[start : min(start + step, n), None, :] for start in range(0, n, step))
    parts = [soften(xp.reshape(gains, (-1, m)), epsilon)[0] for gains in tiles]
    return xp.reshape(xp.concat(parts), (n, n_lines))


def axis_min(lines: Any, costs: Any) -> tuple[Any, Any]:
    xp = namespace(lines)
    minima, winners = [], []
    for i in range(costs.shape[0]):
        reduced = costs[i, :] - lines
        minima.append(xp.min(reduced, axis=1))
        winners.append(xp.argmin(reduced, axis=1))
    return xp.stack(minima), xp.stack(winners)
