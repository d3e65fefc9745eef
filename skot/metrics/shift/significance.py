"""Whether two samples differ by more than chance."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from skot._typing import Array
from skot.metrics.shift.samples import Sample
from skot.metrics.shift.space import Space, squared_distances

_N_DRAWS = 999
_LEVEL = 0.01
# A discrepancy must pass every draw by this factor. Scalers that were fitted on the source alone leave new
# rows a little more spread out, which is a true difference, but none to adapt to.
_MARGIN = 1.5
# With fewer rows than this for each column, a calm column proves nothing.
_ROWS_A_COLUMN = 10


def has_shifted(source: Sample, target: Sample, space: Space, rng: np.random.Generator) -> bool:
    """Test each column's mean, with Bonferroni's correction, and the joint distribution under two kernels."""
    # A handful of rows could never reach the usual level, however far they had moved.
    level = max(_LEVEL, 0.5 / min(source.size, target.size) ** 1.5) / 3
    tail = stats.t.sf(t_statistics(source, target).max(), _freedom(source, target))
    if 2 * source.rows.shape[1] * tail < level:
        return True
    pooled = space.embed(np.vstack([source.rows, target.rows]))
    return any(_exceeds_chance(kernel, source, target, rng) for kernel in centred_kernels(pooled))


def centred_kernels(points: Array) -> Iterator[Array]:
    """Yield two kernel matrices in float32, one at a time, without their row and column means.

    Among many columns a Gaussian kernel sees little but the means. The second sees correlations.
    """
    points = points - points.mean(axis=0)
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    if not lengths.any():
        return
    # At this scale the mean squared distance is 2.
    scaled = points / np.sqrt(np.mean(lengths**2))
    yield _centred(np.exp(-squared_distances(scaled, scaled).astype(np.float32)))
    directions = (points / np.maximum(lengths, 1e-150)).astype(np.float32)
    yield _centred(np.square(directions @ directions.T))


def _centred(kernel: Array) -> Array:
    means = kernel.mean(axis=0, dtype=np.float64)
    kernel -= means
    kernel -= means[:, None] - means.mean()
    return kernel


def were_centred_apart(X: Array, Y: Array) -> bool:
    """Tell whether other rows have the very same means, as when each domain was standardised by itself.

    That wipes out what the tests look for, and shows that the user takes the domains to differ.
    """
    gaps = np.abs(X.mean(axis=0, dtype=np.float64) - Y.mean(axis=0, dtype=np.float64))
    deviations = X.std(axis=0, dtype=np.float64)
    if np.count_nonzero(deviations) < 2 or (gaps > 1e-6 * deviations).any():
        return False
    return not np.array_equal(np.unique(X, axis=0), np.unique(Y, axis=0))


def t_statistics(source: Sample, target: Sample) -> Array:
    """Return the size of Student's statistic for each column's mean."""
    gaps = np.abs(target.mean - source.mean)
    variances = (source.size * source.variances + target.size * target.variances) / _freedom(source, target)
    errors = np.maximum(np.sqrt(variances * (1 / source.size + 1 / target.size)), 1e-12 * gaps)
    return np.divide(gaps, errors, out=np.zeros_like(gaps), where=gaps > 1e-12 * np.abs(source.mean))


def log_variance_ratios(source: Sample, target: Sample) -> tuple[Array, Array]:
    """Return the log of each column's variance ratio, target over source, and that log's variance."""
    varies = (source.variances > 0) & (target.variances > 0)
    logs = []
    noise = np.full(len(varies), 1e-9)
    for one in (source, target):
        variances = np.where(varies, one.variances, 1)
        logs.append(np.log(variances))
        noise[varies] += one.noise @ (((one.rows - one.mean) ** 2 / variances)[:, varies] - 1) ** 2
    return logs[1] - logs[0], noise


def unshifted_columns(source: Sample, target: Sample) -> Array:
    """Where a shift is confined to some columns, mark the others: moving them would only add noise."""
    logs, noise = log_variance_ratios(source, target)
    squares = t_statistics(source, target) ** 2 + logs**2 / noise  # chi-squared, with two degrees of freedom
    is_calm = stats.chi2.sf(squares, 2) > _LEVEL / len(squares)
    if is_calm.all() or not is_calm.any() or min(source.size, target.size) < _ROWS_A_COLUMN * len(squares):
        return np.zeros_like(is_calm)
    return is_calm & (stats.chi2.sf(squares[is_calm].sum(), 2 * is_calm.sum()) > _LEVEL)


def _freedom(source: Sample, target: Sample) -> float:
    return max(source.size + target.size - 2, 1)


def _exceeds_chance(kernel: Array, source: Sample, target: Sample, rng: np.random.Generator) -> bool:
    """Test the maximum mean discrepancy by a wild bootstrap, which allows for weights."""
    observed = np.concatenate([source.weights, -target.weights])
    deviations = np.sqrt(np.concatenate([source.noise, target.noise]))
    # A row that repeats is several draws, whose sum is nearer to a normal one than to a sign.
    is_repeated = deviations < (1 - 1e-9) * np.abs(observed)
    draws = rng.standard_normal((_N_DRAWS, len(kernel)))
    draws = (np.where(is_repeated, draws, np.sign(draws)) * deviations).astype(np.float32)
    null = np.sum(draws @ kernel * draws, axis=1)
    bar = null.mean() + _MARGIN * (null.max() - null.mean())
    return bool((1 - 1e-4) * (observed.astype(np.float32) @ kernel) @ observed > bar)
