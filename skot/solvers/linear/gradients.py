"""Derivatives of a solved problem (Peyré and Cuturi, 2019, §9.1).

By the envelope theorem the optimal value moves with its inputs as if the plan and potentials stood still.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from skot._typing import Array
from skot.backends import Formula
from skot.geometry import Grid, PointCloud
from skot.geometry.base import Geometry, finite
from skot.geometry.metrics import unit_rows
from skot.geometry.reg_unit import Bulk, find_bulk, mean_size
from skot.geometry.spread import centred_pairs
from skot.solvers.linear.coupling import Coupling

INPUTS = ("a", "b", "X", "Y", "cost")
_RIDGE = 1e-9  # a constant can pass between the potentials, so their system is singular

# From some rows, a weight for each of their pairs.
Weights = Callable[[slice], Any]
# From a run of rows, for each of their pairs: the slope of the logarithm in its cost, and its own term, both
# per unit of weight.
_Terms = Callable[[slice], tuple[Array, Array]]


def pull_back(cloud: Any, weights: Weights) -> Array:
    """Return the gradient of `Σ weights_ij C_ij` in the rows' points. A norm's slope at 0 counts as 0."""
    cloud = cloud.densified() if isinstance(cloud, PointCloud) else cloud
    if not isinstance(cloud, PointCloud) or cloud.formula is None:
        raise ValueError(
            "Gradients in points need a PointCloud: a sqeuclidean, euclidean, cityblock or cosine one."
        )
    centre = cloud.Y.mean(axis=0, dtype=np.float64)
    X, Y = cloud.X - centre, cloud.Y - centre
    directions = unit_rows(cloud.Y)

    def task(rows: slice) -> tuple[Array, int]:
        w = weights(rows)
        w = w.toarray() if sparse.issparse(w) else w
        if cloud.formula == Formula.COSINE:
            x = unit_rows(cloud.X[rows])
            sums = w @ directions
            lengths = np.linalg.norm(cloud.X[rows], axis=1, keepdims=True)
            tangents = x * np.sum(x * sums, axis=1, keepdims=True) - sums
            return tangents / np.where(lengths > 0, lengths, np.inf), 0
        if cloud.formula == Formula.CITYBLOCK:
            axes = zip(X[rows].T, Y.T, strict=True)
            by_axis = [np.sum(w * np.sign(x[:, None] - y), axis=1) for x, y in axes]
            return np.transpose(by_axis), 0
        if cloud.formula == Formula.EUCLIDEAN:
            costs = cloud.block(rows)
            w = w / np.where(costs > 0, 2 * costs, np.inf)
        return 2 * (w.sum(axis=1)[:, None] * X[rows] - w @ Y), 0

    return np.vstack(cloud.map_tiles(task)[0])


def value_gradient(coupling: Coupling, name: str) -> Array:
    """Return the gradient of the value in some points or masses, at a fixed epsilon."""
    side = coupling.side_of(name)
    if name in ("a", "b"):
        return _mass_gradient(side)
    cloud = side.geometry
    sent = side.marginals[0][:, None]
    if isinstance(cloud, PointCloud) and cloud.formula == Formula.SQEUCLIDEAN:
        centre = cloud.Y.mean(axis=0, dtype=np.float64)
        return 2 * (sent * (cloud.X - centre) - side.apply(cloud.Y - centre))
    if not side.epsilon:
        return pull_back(cloud, side.entries.tocsr().__getitem__)
    return pull_back(cloud, lambda rows: sent[rows] * side.conditionals(rows))


def _mass_gradient(side: Coupling) -> Array:
    a, b = side.a, side.b
    f, g = side.f, side.g
    slopes = f if side.tau[0] == math.inf else -side.tau[0] * np.expm1(-f / side.tau[0])
    if side.moved is not None:
        # What moves is a fixed fraction of the smaller total.
        price = f[a > 0].max() + g[b > 0].max()
        share = 0.5 if math.isclose(a.sum(), b.sum()) else float(a.sum() < b.sum())
        slopes = f - f[a > 0].max() + share * price * side.moved / a.sum()
    if not side.epsilon:
        return slopes.copy()
    ratios = side.marginals[0] / np.where(a > 0, a, 1)
    if not a.all():
        ratios = np.exp((f - finite(side.geometry.softmin(side.h, side.epsilon))) / side.epsilon)
    return slopes + side.epsilon * (b.sum() - ratios)


def value_slope(coupling: Coupling, cost: float) -> float:
    """Return `epsilon KL(P | a⊗b)`, which is the value's slope in the logarithm of epsilon."""
    rows, columns = coupling.marginals
    mass_terms = coupling.a.sum() * coupling.b.sum() - rows.sum()
    return float(rows @ coupling.f + columns @ coupling.g - cost + coupling.epsilon * mass_terms)


def plan_response(plan: Array, costs: Array, epsilon: float) -> tuple[Array, Array, Array]:
    """Return the gradients of `<plan, costs>` in the costs and marginals, as a balanced plan follows."""
    slopes, alpha, beta = plan_pull_back(plan, np.where(plan > 0, costs, 0), epsilon)
    return plan + slopes, alpha, beta


def plan_pull_back(plan: Array, weights: Array, epsilon: float) -> tuple[Array, Array, Array]:
    """Likewise for `<plan, weights>` with fixed weights. Leading axes hold separate plans."""
    a, b = plan.sum(axis=-1, keepdims=True), plan.sum(axis=-2, keepdims=True)
    spent = plan * weights
    a, b = np.where(a > 0, a, 1), np.where(b > 0, b, 1)
    conditional = plan / a
    by_row = spent.sum(axis=-1, keepdims=True)
    schur_complement = np.eye(plan.shape[-1]) * b * (1 + _RIDGE) - plan.mT @ conditional
    beta = np.linalg.solve(schur_complement, spent.sum(axis=-2)[..., None] - conditional.mT @ by_row)
    alpha = by_row / a - conditional @ beta
    return (plan * (alpha + beta.mT) - spent) / epsilon, alpha[..., 0], beta[..., 0]


def _extend_to_massless(side: Coupling, own: Array, other: Array) -> None:
    """A point without mass has no row in the plan, but the potentials say where a little would go."""
    if len(rows := np.flatnonzero(side.a == 0)):
        shares = side.conditionals(rows)
        reduced = side.geometry.take(rows).matrix() - other
        own[rows] = np.sum(shares * np.where(shares > 0, reduced, 0), axis=1)


def cost_gradient(coupling: Coupling, plan: Array, cost: float, name: str) -> tuple[Array, float]:
    """Return the gradient of a balanced `<C, P>` at a fixed epsilon above 0, and its slope in log epsilon."""
    costs = coupling.geometry.matrix()
    side = coupling.side_of(name)
    slopes, alpha, beta = plan_response(plan, costs, coupling.epsilon)
    # Scaling the costs and epsilon together scales the result.
    epsilon_slope = cost - float(np.sum(slopes * np.where(plan > 0, costs, 0)))
    if name in ("a", "b"):
        own, other = (alpha, beta) if name == "a" else (beta, alpha)
        _extend_to_massless(side, own, other)
        return own, epsilon_slope
    if name in ("X", "Y"):
        return pull_back(side.geometry, (slopes.T if name == "Y" else slopes).__getitem__), epsilon_slope
    return slopes, epsilon_slope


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
