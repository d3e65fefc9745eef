"""How an epsilon that `reg` set follows the inputs."""

from collections.abc import Callable

import numpy as np

from skot._typing import Array
from skot.backends import Formula
from skot.geometry import Grid, PointCloud
from skot.geometry.base import Geometry
from skot.geometry.reg_unit import Bulk, find_bulk, mean_size
from skot.geometry.spread import centred_pairs
from skot.solvers.linear.coupling import Coupling
from skot.solvers.linear.gradients import pull_back

# From a run of rows, for each of their pairs: the slope of the logarithm in its cost, and its own term, both
# per unit of weight.
_Terms = Callable[[slice], tuple[Array, Array]]


def log_spread_gradient(coupling: Coupling, name: str) -> Array:
    """Return the gradient of the logarithm of `reg_unit` in the named input."""
    side = coupling.side_of(name)
    geometry, masses = side.geometry, side.a
    geometry = geometry.cloud if isinstance(geometry, Grid) else geometry
    if geometry.forbids or geometry.is_approximate:
        raise ValueError("With forbidden pairs or a heat kernel, gradients need epsilon in place of reg.")
    bulk = find_bulk(geometry, masses / masses.sum(), side.b / side.b.sum())
    spread, a, b, _ = bulk
    is_squared = isinstance(geometry, PointCloud) and geometry.formula == Formula.SQEUCLIDEAN
    if isinstance(geometry, PointCloud) and is_squared and spread and name != "cost":
        x = (geometry.X - a @ geometry.X) / spread**0.5
        y = (geometry.Y - b @ geometry.Y) / spread**0.5
        gradients = 4 * x @ (y.T * b @ y)
        if name in ("X", "Y"):
            return a[:, None] * gradients / spread**0.5
        own = np.sum(gradients * x, axis=1) / 2
    else:
        terms = _spread_terms(geometry, bulk) if spread else _size_terms(geometry, a, b)
        if name == "cost":
            return np.outer(a, b) * terms(slice(0, len(a)))[0]
        if name in ("X", "Y"):
            return pull_back(geometry, lambda rows: np.outer(a[rows], b) * terms(rows)[0])
        own = np.concatenate(geometry.map_tiles(lambda rows: (terms(rows)[1] @ b, 0))[0])
    is_outlier = (a == 0) & (masses > 0)
    return np.where(is_outlier, 0, own - a @ own) / masses[~is_outlier].sum()


def _spread_terms(geometry: Geometry, bulk: Bulk) -> _Terms:
    spread, a, b, ceiling = bulk
    if ceiling < np.inf:
        costs = geometry.matrix()
        i, j = np.nonzero(costs <= ceiling)
        share = a[i] @ b[j]
        residuals = centred_pairs(i, j, costs[i, j], a[i] * b[j]) / spread
        slopes, own = np.zeros((2, *costs.shape))
        slopes[i, j] = residuals / (spread * share)
        own[i, j] = (residuals**2 - 1) / (2 * share)
        return lambda rows: (slopes[rows], own[rows])
    means = geometry.map_tiles(lambda rows: (None, a[rows] @ geometry.block(rows)))[1]

    def terms(rows: slice) -> tuple[Array, Array]:
        costs = geometry.block(rows) - means
        residuals = (costs - (costs @ b)[:, None]) / spread
        return residuals / spread, residuals**2 / 2

    return terms


def _size_terms(geometry: Geometry, a: Array, b: Array) -> _Terms:
    size = mean_size(geometry, a, b) or np.inf

    def terms(rows: slice) -> tuple[Array, Array]:
        costs = geometry.block(rows)
        return np.sign(costs) / size, np.abs(costs) / size

    return terms
