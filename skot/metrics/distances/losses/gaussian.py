"""The distance between fitted Gaussians as a loss, by stacked factorisations in any library."""

from typing import Any

from skot._arrays import namespace
from skot.metrics.distances.losses.batch import Batch, Evaluation, Wanted
from skot.metrics.distances.losses.engine import Loss
from skot.numerics.spectral import nearest_rotation

_NOISE = 32  # of the factorisations, in units of the last place


def _evaluate(distance: Any, batch: Batch, wanted: Wanted) -> Evaluation:
    """With `x.mT @ x` a covariance, the Bures distance is what the best rotation of y leaves between them."""
    xp = namespace(batch.X)
    weights = batch.a[:, :, None], batch.b[:, :, None]
    means = weights[0].mT @ batch.X, weights[1].mT @ batch.Y
    offsets = batch.X - means[0], batch.Y - means[1]
    roots = [xp.sqrt(one) for one in weights]
    sides = [root * offset for root, offset in zip(roots, offsets, strict=True)]
    # In this unit no product can overflow.
    sizes = [xp.max(xp.abs(one), axis=(1, 2), keepdims=True) for one in (*sides, means[0] - means[1])]
    unit = xp.maximum(xp.maximum(sizes[0], sizes[1]), sizes[2])
    unit = xp.where(unit > 0, unit, 1.0)
    (x_basis, x), (y_basis, y) = (xp.linalg.qr(side / unit) for side in sides)
    rotation = nearest_rotation(x @ y.mT)
    misses = x - rotation @ y, y - rotation.mT @ x
    gap = (means[0] - means[1]) / unit
    taller = misses[0] if x.shape[1] >= y.shape[1] else misses[1]
    squares = xp.sum(gap**2, axis=(1, 2)) + xp.sum(taller**2, axis=(1, 2))
    # The root would give mere rounding a slope of full size.
    noise = (_NOISE * float(xp.finfo(x.dtype).eps)) ** 2 * xp.sum(x**2, axis=(1, 2))
    squares = xp.where(squares < noise, 0.0, squares)
    slopes: list[Any] = [None] * 4
    for side, (basis, factor, away) in enumerate(((x_basis, x, gap), (y_basis, y, -gap))):
        if wanted[side]:
            pulls = roots[side] * (basis @ misses[side])
            slopes[side] = 2 * (pulls + weights[side] * (away - xp.sum(pulls, axis=1, keepdims=True))) / unit
        if wanted[2 + side]:
            scaled = offsets[side] / unit
            stretch = xp.linalg.pinv(factor, rtol=_NOISE * float(xp.finfo(factor.dtype).eps)) @ misses[side]
            slopes[2 + side] = xp.vecdot(scaled, scaled @ stretch + 2 * away)
    return Evaluation(squares, slopes).root().times(unit[:, 0, 0])


LOSS = Loss(_evaluate, _evaluate, _evaluate, is_traceable=True)
