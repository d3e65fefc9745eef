"""Derivatives of a solved problem (book, 9.1).

By the envelope theorem the optimal value moves with its inputs as if the plan and potentials stood still.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from skot._typing import Array
from skot.backends import Formula
from skot.geometry import PointCloud
from skot.geometry.base import finite, fold_weights
from skot.geometry.metrics import unit_rows

if TYPE_CHECKING:
    from skot.solvers.linear.transport import Transport

INPUTS = ("a", "b", "X", "Y", "cost")
_RIDGE = 1e-9

# From some rows, a weight for each of their pairs.
Weights = Callable[[slice], Any]


def pull_back(cloud: Any, weights: Weights) -> Array:
    """Return the gradient of `Σ weights_ij C_ij` in the rows' points. A norm's slope at 0 counts as 0."""
    cloud = cloud.densified() if isinstance(cloud, PointCloud) else cloud
    if not isinstance(cloud, PointCloud) or cloud.formula is None:
        raise ValueError(
            "Gradients in points need a PointCloud: a sqeuclidean, euclidean, cityblock or cosine one."
        )
    centre = cloud.Y.mean(axis=0, dtype=np.float64)
    X, Y, directions = cloud.X - centre, cloud.Y - centre, unit_rows(cloud.Y)

    def task(rows: slice) -> tuple[Array, int]:
        w = weights(rows)
        w = w.toarray() if sparse.issparse(w) else w
        if cloud.formula == Formula.COSINE:
            x, pulls = unit_rows(cloud.X[rows]), w @ directions
            lengths = np.linalg.norm(cloud.X[rows], axis=1, keepdims=True)
            return (x * np.sum(x * pulls, axis=1, keepdims=True) - pulls) / np.where(
                lengths > 0, lengths, np.inf
            ), 0
        if cloud.formula == Formula.CITYBLOCK:
            return np.transpose(
                [np.sum(w * np.sign(x[:, None] - y), axis=1) for x, y in zip(X[rows].T, Y.T, strict=True)]
            ), 0
        if cloud.formula == Formula.EUCLIDEAN:
            costs = cloud.block(rows)
            w = w / np.where(costs > 0, 2 * costs, np.inf)
        return 2 * (w.sum(axis=1)[:, None] * X[rows] - w @ Y), 0

    return np.vstack(cloud.map_tiles(task)[0])


def sides_of(transport: "Transport", name: str) -> tuple[Any, Array, Array, Array, Array]:
    """Return the cost from the named input's side, and the masses and potentials with that side's first."""
    geometry = transport._geometry or transport._cloud
    if name in ("b", "Y"):
        return geometry and geometry.T, transport._b, transport._a, transport.g, transport.f
    return geometry, transport._a, transport._b, transport.f, transport.g


def value_gradient(transport: "Transport", name: str) -> Any:
    """Return the gradient of the value at a fixed epsilon."""
    if name == "cost":
        return transport.plan()
    if name in ("a", "b"):
        return _mass_gradient(transport, name)
    cloud, _, b, _, g = sides_of(transport, name)
    sent = transport.marginals[name == "Y"][:, None]
    if isinstance(cloud, PointCloud) and cloud.formula == Formula.SQEUCLIDEAN:
        centre = cloud.Y.mean(axis=0, dtype=np.float64)
        return 2 * (
            sent * (cloud.X - centre)
            - (transport.apply_transpose if name == "Y" else transport.apply)(cloud.Y - centre)
        )
    if not transport.epsilon:
        return pull_back(
            cloud, (transport._sparse().T.tocsr() if name == "Y" else transport._sparse()).__getitem__
        )
    h = fold_weights(g, b, transport.epsilon)
    return pull_back(
        cloud, lambda rows: sent[rows] * cloud.take(rows).kernel_matrix(h, transport.epsilon, np.float64)[1]
    )


def _mass_gradient(transport: "Transport", name: str) -> Array:
    (geometry, a, b, f, g), epsilon = sides_of(transport, name), transport.epsilon
    tau, moved = transport._relaxation[name == "b"], transport._relaxation[2]
    slopes = f if tau == math.inf else -tau * np.expm1(-f / tau)
    if moved is not None:
        # What moves is a fixed fraction of the smaller total.
        price = f[a > 0].max() + g[b > 0].max()
        share = 0.5 if math.isclose(a.sum(), b.sum()) else float(a.sum() < b.sum())
        slopes = f - f[a > 0].max() + share * price * moved / a.sum()
    if not epsilon:
        return slopes.copy()
    ratios = transport.marginals[name == "b"] / np.where(a > 0, a, 1)
    if not a.all():
        ratios = np.exp((f - finite(geometry.softmin(fold_weights(g, b, epsilon), epsilon))) / epsilon)
    return slopes + epsilon * (b.sum() - ratios)


def entropy(transport: "Transport") -> float:
    """Return `KL(P | a⊗b)`, which is the value's slope in epsilon."""
    rows, columns = transport.marginals
    spent = (rows @ transport.f + columns @ transport.g - transport.cost) / transport.epsilon
    return float(spent - rows.sum() + transport._a.sum() * transport._b.sum())


def plan_response(plan: Array, costs: Array, epsilon: float) -> tuple[Array, Array, Array]:
    """Return the gradients of `<plan, costs>` in the costs and marginals, as a balanced plan follows."""
    a, b, spent = plan.sum(axis=1), plan.sum(axis=0), plan * np.where(plan > 0, costs, 0)
    a, b = np.where(a > 0, a, 1), np.where(b > 0, b, 1)
    conditional = plan / a[:, None]
    beta = np.linalg.solve(
        np.diag(b * (1 + _RIDGE)) - plan.T @ conditional, spent.sum(axis=0) - spent.sum(axis=1) @ conditional
    )
    alpha = spent.sum(axis=1) / a - conditional @ beta
    return plan + (plan * (alpha[:, None] + beta) - spent) / epsilon, alpha, beta


def _extend_to_massless(transport: "Transport", name: str, own: Array, other: Array) -> None:
    """A point without mass has no row in the plan, but the potentials say where a little would go."""
    geometry, a, b, _, g = sides_of(transport, name)
    if len(rows := np.flatnonzero(a == 0)):
        part = geometry.take(rows)
        shares = part.kernel_matrix(fold_weights(g, b, transport.epsilon), transport.epsilon, np.float64)[1]
        own[rows] = np.sum(shares * np.where(shares > 0, part.matrix() - other, 0), axis=1)


def cost_gradient(transport: "Transport", name: str) -> tuple[Any, float]:
    """Return the gradient of `<C, P>` at a fixed epsilon, and its slope in the logarithm of epsilon."""
    if not transport.epsilon and transport._relaxation[:2] == (math.inf, math.inf):
        return value_gradient(transport, name), 0.0
    if not transport._balanced:
        raise ValueError("With tau or mass, only value can be differentiated, and not cost.")
    plan, costs = transport.plan().astype(np.float64), transport._geometry.matrix()
    slopes, alpha, beta = plan_response(plan, costs, transport.epsilon)
    if name in ("a", "b"):
        own, other = (alpha, beta) if name == "a" else (beta, alpha)
        _extend_to_massless(transport, name, own, other)
    # Scaling the costs and epsilon together scales the result.
    stretch = transport.cost - float(np.sum(slopes * np.where(plan > 0, costs, 0)))
    if name in ("X", "Y"):
        return pull_back(
            sides_of(transport, name)[0], (slopes.T if name == "Y" else slopes).__getitem__
        ), stretch
    return {"a": alpha, "b": beta, "cost": slopes}[name], stretch
