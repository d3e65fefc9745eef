"""Stacks of cost matrices in any array library. The arrays stay on their device.

Points have the shape (B, n, d), weights (B, n), and costs (B, n, m). Each row of weights sums to 1.
"""

from typing import Any, NamedTuple

from skot._arrays import namespace
from skot.backends import Formula
from skot.backends.threads import row_slices
from skot.geometry.reg_unit import USUAL_RATIO

_MAX_DIRECT_DIMENSION = 8
# A squared distance below this share of |x|² + |y|² has lost too many digits to cancellation.
_CANCELLATION = 1e-3
_RUN_ENTRIES = 2**22
_NOISE = 16  # in units of the last place


def cost_matrices(formula: Formula, X: Any, Y: Any) -> Any:
    """In many dimensions the points should be centred, since their products are subtracted."""
    xp = namespace(X)
    if formula == Formula.COSINE:
        return xp.clip(1 - _unit_rows(X)[0] @ _unit_rows(Y)[0].mT, 0.0, 2.0)
    if formula == Formula.CITYBLOCK:
        return sum(xp.abs(_gaps(X, Y, axis)) for axis in range(X.shape[2]))
    if X.shape[2] <= _MAX_DIRECT_DIMENSION:
        squares = sum(_gaps(X, Y, axis) ** 2 for axis in range(X.shape[2]))
    else:
        norms = xp.vecdot(X, X)[:, :, None] + xp.vecdot(Y, Y)[:, None, :]
        squares = norms - 2 * (X @ Y.mT)
        squares = _mended(squares, squares < _CANCELLATION * norms, X, Y)
    return xp.sqrt(squares) if formula == Formula.EUCLIDEAN else squares


def _mended(squares: Any, is_near: Any, X: Any, Y: Any) -> Any:
    """Compute the near pairs' squared distances again, from their coordinates."""
    xp = namespace(X)
    (_, n, m), d = squares.shape, X.shape[2]
    is_near = xp.reshape(is_near, (-1,))
    near = xp.nonzero(is_near)[0]
    if not near.shape[0]:
        return squares
    X, Y = xp.reshape(X, (-1, d)), xp.reshape(Y, (-1, d))
    exact = []
    for run in row_slices(near.shape[0], 1 + near.shape[0] * d // _RUN_ENTRIES):
        gaps = xp.take(X, near[run] // m, axis=0) - xp.take(
            Y, near[run] // (n * m) * m + near[run] % m, axis=0
        )
        exact.append(xp.vecdot(gaps, gaps))
    # The array API can gather, but not scatter. The pairs after the last near one read a spare entry.
    places = xp.cumulative_sum(xp.astype(is_near, near.dtype)) - xp.astype(is_near, near.dtype)
    return xp.reshape(
        xp.where(is_near, xp.take(xp.concat([*exact, exact[0][:1]]), places), xp.reshape(squares, (-1,))),
        squares.shape,
    )


def centred(formula: Formula | None, X: Any, Y: Any, b: Any) -> tuple[Any, Any]:
    """Move the mean of Y to the origin, unless that would change the costs."""
    if formula == Formula.COSINE:
        return X, Y
    centre = b[:, None, :] @ Y
    return X - centre, Y - centre


def point_slopes(formula: Formula, X: Any, Y: Any, costs: Any, weights: Any) -> Any:
    """Return the gradient in X of `Σ weights_ij C_ij`. A norm's slope at 0 counts as 0."""
    xp = namespace(X)
    if formula == Formula.COSINE:
        directions, inverse_lengths = _unit_rows(X)
        sums = weights @ _unit_rows(Y)[0]
        return (directions * xp.vecdot(directions, sums)[:, :, None] - sums) * inverse_lengths
    if formula == Formula.CITYBLOCK:
        by_axis = [xp.vecdot(weights, xp.sign(_gaps(X, Y, axis))) for axis in range(X.shape[2])]
        return xp.stack(by_axis, axis=2)
    if formula == Formula.EUCLIDEAN:
        weights = weights * inverse(2 * costs)
    return 2 * (xp.sum(weights, axis=2, keepdims=True) * X - weights @ Y)


class Spreads(NamedTuple):
    """The spread of each cost, and the gradients of its logarithm."""

    values: Any  # NaN where it is 0 or outliers may inflate it, so that `reg_unit` must decide
    in_costs: Any
    in_a: Any
    in_b: Any


def spreads(costs: Any, a: Any, b: Any) -> Spreads:
    xp = namespace(costs)
    weights = a[:, :, None] * b[:, None, :]
    residuals = costs - a[:, None, :] @ costs
    residuals = residuals - residuals @ b[:, :, None]
    deviations = xp.sum(weights * xp.abs(residuals), axis=(1, 2))
    sizes = xp.sum(weights * xp.abs(costs), axis=(1, 2))
    # In units of the mean deviation, the squares cannot overflow.
    residuals = residuals * inverse(deviations)[:, None, None]
    squares = residuals**2
    by_row, by_column = (squares @ b[:, :, None])[:, :, 0], (a[:, None, :] @ squares)[:, 0, :]
    variances = xp.vecdot(a, by_row)
    is_usual = (variances <= USUAL_RATIO**2) & (
        deviations > _NOISE * float(xp.finfo(costs.dtype).eps) * sizes
    )
    halves = inverse(2 * variances)[:, None]
    return Spreads(
        xp.where(is_usual, deviations * xp.sqrt(variances), xp.nan),
        weights * residuals * inverse(deviations * variances)[:, None, None],
        by_row * halves - 0.5,
        by_column * halves - 0.5,
    )


def inverse(values: Any) -> Any:
    """Return 1 over the values that are positive, and 0 for the others."""
    return 1 / namespace(values).where(values > 0, values, float("inf"))


def _gaps(X: Any, Y: Any, axis: int) -> Any:
    return X[:, :, None, axis] - Y[:, None, :, axis]


def _unit_rows(points: Any) -> tuple[Any, Any]:
    xp = namespace(points)
    inverse_lengths = inverse(xp.sqrt(xp.vecdot(points, points)))[:, :, None]
    return points * inverse_lengths, inverse_lengths
