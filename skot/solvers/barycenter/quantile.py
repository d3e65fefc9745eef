"""Barycenters on a line, as the mean of the quantile functions (Peyré and Cuturi, 2019, Remark 9.6)."""

import numpy as np

from skot._scaling import NEGLIGIBLE_FLOW
from skot._typing import Array
from skot.backends.jobs import bounded_slices
from skot.measures.collection import Collection
from skot.solvers.barycenter.result import Barycenter
from skot.solvers.closed_form.quantiles import quantile_means, quantiles_of

_ALONG = np.ones((1, 1))
# A point this close to halfway between two bins, as a share of their gap, is shared between them.
_TIE = 1e-9


def mean_quantiles(X: Collection, shares: Array, directions: Array, count: int) -> Array:
    """Return the best `count` points of equal weight along each direction, as (n_directions, count)."""
    runs = bounded_slices(len(X), len(directions) * count)
    return sum(np.tensordot(shares[run], quantile_means(X.take(run), directions, count), 1) for run in runs)  # type: ignore[return-value]


def line_barycenter(X: Collection, shares: Array, n_support: int | None) -> Barycenter:
    if n_support is not None:
        return Barycenter(mean_quantiles(X, shares, _ALONG, n_support).T, np.full(n_support, 1 / n_support))
    starts, (values,), (levels,) = quantiles_of(X, np.arange(len(X)), _ALONG)
    # Each sample's quantile function jumps at each of its levels but the last.
    inner = np.delete(np.arange(len(values)), starts[1:] - 1)
    inner = inner[np.argsort(levels[inner], kind="stable")]
    jumps = np.repeat(shares, X.sizes)[inner] * (values[inner + 1] - values[inner])
    points = shares @ values[starts[:-1]] + np.append(0, np.cumsum(jumps))
    weights = np.diff(levels[inner], prepend=0, append=1)
    kept = weights > NEGLIGIBLE_FLOW
    return Barycenter(points[kept, None], weights[kept] / weights[kept].sum())


def binned_line_barycenter(X: Collection, shares: Array) -> Barycenter:
    """Give each quantile to its nearest bin, which is optimal among the histograms on these bins."""
    free = line_barycenter(X, shares, None)
    bins, first = np.unique(X.points, return_index=True)
    places = np.interp(free.points[:, 0], bins, np.arange(len(bins)))
    nearest = first[np.floor(places + 0.5 + [[-_TIE], [_TIE]]).astype(np.int64)]
    return Barycenter(X.points, np.bincount(nearest.ravel(), np.tile(free.weights / 2, 2), len(X.points)))
