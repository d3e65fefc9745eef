"""Transport losses on one pair of any size, by the general solvers, with their gradients."""

from typing import Any

import numpy as np
from scipy import sparse

from skot._arrays import to_host
from skot._typing import Array
from skot.backends.autodiff import Gradient
from skot.geometry import PointCloud
from skot.geometry.transformed import Transformed
from skot.measures.reading import aligned_with, read_cloud
from skot.solvers.linear.gradients import log_spread_gradient, pull_back, value_gradient, value_slope
from skot.solvers.linear.solve import solve
from skot.solvers.linear.transport import Transport

_NAMES = ("X", "Y", "a", "b")
# Higher powers of the costs leave too few digits for the potentials.
_MAX_POWER = 8


def _cloud_and_shares(
    X: Any, Y: Any, a: Any, b: Any, metric: Any, params: Any
) -> tuple[PointCloud, Array, Array]:
    (x, a), (y, b) = read_cloud(X, a, "X", "a"), read_cloud(aligned_with(X, Y), b, "Y", "b")
    cloud = PointCloud(x.astype(np.float64), y.astype(np.float64), metric, metric_params=params)
    return (cloud, a / a.sum(), b / b.sum())


def _before_normalising(slopes: Array, weights: Any) -> Array:
    weights = np.ravel(to_host(weights))
    return (slopes - np.average(slopes, weights=weights)) / weights.sum()


def divergence(
    distance: Any, X: Any, Y: Any, a: Any, b: Any, target_alone: Transport | None = None
) -> tuple[float, Gradient]:
    """Return the Sinkhorn divergence with the parameters of `distance`. Y's plan to itself may be known."""
    given = X, Y, a, b
    cloud, *masses = _cloud_and_shares(X, Y, a, b, distance.metric, distance.metric_params)
    cross = solve(cloud, *masses, reg=distance.reg, epsilon=distance.epsilon, tol=distance.tol)
    own = [
        known
        or solve(cloud.between(points, points), weights, weights, epsilon=cross.epsilon, tol=distance.tol)
        for known, points, weights in zip((None, target_alone), (cloud.X, cloud.Y), masses, strict=True)
    ]
    value = cross.value - (own[0].value + own[1].value) / 2

    def gradient(place: int) -> Array:
        name = _NAMES[place]
        across, alone = cross._coupling(), own[place % 2]._coupling()
        both_ends = _NAMES[place - place % 2 :][:2]
        slopes = value_gradient(across, name) - sum(value_gradient(alone, end) for end in both_ends) / 2
        if cross._follows_spread:
            xy, xx, yy = (value_slope(one._coupling(), one.cost) for one in (cross, *own))
            slopes += (xy - (xx + yy) / 2) * log_spread_gradient(across, name)
        return slopes if place < 2 else _before_normalising(slopes, given[place])

    # Under some costs the divergence is truly negative; only the solver's error is hidden.
    return max(value, 0.0) if value > -distance.tol * (abs(cross.value) + cross.epsilon) else value, gradient


def wasserstein(distance: Any, X: Any, Y: Any, a: Any, b: Any) -> tuple[float, Gradient]:
    """Return the exact distance with the parameters of `distance`. At 0 its gradient is taken as 0."""
    given = X, Y, a, b
    p = distance.p
    value = distance.of_samples(*given)
    solved: list[Any] = []

    def gradient(place: int) -> Array:
        if distance.period is not None or p > _MAX_POWER:
            raise ValueError(
                f"wasserstein_distance has no gradient with period, or with p above {_MAX_POWER}."
            )
        cloud, *masses = _cloud_and_shares(*given, distance.metric, distance.metric_params)
        unit = value or 1.0
        if not solved:
            solved.append(solve(Transformed(cloud, lambda costs: (costs / unit) ** p), *masses))
        if place >= 2:
            return value / p * _before_normalising(solved[0].gradient(_NAMES[place]), given[place])
        flows, rows, columns = solved[0]._entries
        lengths = cloud.pair_costs(rows, columns) / unit
        entries = flows * np.where(lengths > 0, lengths, 1) ** (p - 1)
        slopes = sparse.csr_array((entries, (rows, columns)), shape=cloud.sizes)
        return pull_back(*((cloud.T, slopes.T.tocsr().__getitem__) if place else (cloud, slopes.__getitem__)))

    return value, gradient
