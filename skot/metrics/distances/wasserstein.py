"""The Wasserstein distance."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skot._typing import Array, ArrayLike, Metric
from skot._validation import check_number, check_optional_number
from skot.backends import Formula
from skot.backends.compiled.jit import vectorised
from skot.measures.collection import Collection
from skot.measures.pairs import Pairs, load_pair
from skot.metrics.distances.ground import GroundDistance
from skot.metrics.distances.losses.call import call_loss
from skot.solvers.closed_form.circle import circle_distances
from skot.solvers.closed_form.quantiles import projected_distances
from skot.solvers.linear.exact.small import cost_bound, optimal_cost
from skot.solvers.linear.wasserstein_p import MAX_PLAIN_POWER, power_mean_cost

_NORMS = (Formula.EUCLIDEAN, Formula.CITYBLOCK)
# Up to this size and its inverse, a cost's powers fit float64. This is `safe_unit` for compiled code.
_SAFE = 2.0**32


def wasserstein_distance(
    X: ArrayLike,
    Y: ArrayLike,
    a: ArrayLike = None,
    b: ArrayLike = None,
    *,
    p: float = 2,
    metric: Metric = "euclidean",
    metric_params: Mapping[str, Any] | None = None,
    period: float | None = None,
) -> Any:
    """Return the exact Wasserstein distance: the p-th root of the least `Σ metric(x_i, y_j)**p P_ij`.

    Parameters
    ----------
    X : array-like of shape (n, d), (n,) or (B, n, d), or Measure
    Y : array-like of shape (m, d), (m,) or (B, m, d), or Measure
        The two samples. A flat array is points on a line. Three axes are a batch of B samples, each of which
        is compared with its own partner, or with a lone sample.
    a : array-like of shape (n,) or (B, n), default=None
    b : array-like of shape (m,) or (B, m), default=None
        Their weights, which are normalised. None is uniform. In a batch, weights of 0 pad a short sample.
    p : float, default=2
        Any positive order. `inf` gives the longest move that cannot be avoided.
    metric : str or callable, default="euclidean"
    metric_params : dict, default=None
        The ground metric, as in `skot.geometry.PointCloud`.
    period : float, default=None
        Read points on a line as positions on a circle of this length, such as 24 for hours. Needs `p >= 1`.

    Returns
    -------
    float, or array of shape (B,)
        For another library's arrays, an array of that library, through which gradients flow.

    Examples
    --------
    >>> from skot.metrics import wasserstein_distance
    >>> wasserstein_distance([[0, 0], [1, 0]], [[3, 4], [4, 4]])
    5.0
    >>> round(wasserstein_distance([23, 1], [2, 4], period=24), 6)
    3.0
    """
    parameters = {"metric": metric, "metric_params": metric_params, "p": p, "period": period}
    return call_loss(Wasserstein, parameters, "auto", X, Y, a, b)


@dataclass(frozen=True)
class Wasserstein(GroundDistance):
    name = "wasserstein"
    p: float = 2
    period: float | None = None

    def __post_init__(self) -> None:
        check_number(self.p, "p", positive=True, at_most=math.inf)
        check_optional_number(self.period, "period", positive=True)

    @property
    def kernel_exponent(self) -> float:
        return min(self.p, 2.0)

    def calibrated(self, X: Collection, Y: Collection) -> Self:
        distance = super().calibrated(X, Y)
        if self.period is not None and not distance.is_sorting(X):
            raise ValueError("period needs points on a line, the Euclidean metric and p >= 1.")
        return distance

    def python_seconds(self, n: float, m: float) -> float:
        return 3e-5 * (n * m + 10 * (n + m)) if self.p <= MAX_PLAIN_POWER else math.inf

    def is_sorting(self, X: Collection) -> bool:
        return X.dimension == 1 and self.formula in _NORMS and self.p >= 1

    def between(self, X: Collection, Y: Collection, rows: Array, columns: Array) -> Array:
        return self.below(np.full(len(rows), np.inf), X, Y, rows, columns)

    def below(self, ceilings: Array, X: Collection, Y: Collection, rows: Array, columns: Array) -> Array:
        """As `between`, but a distance above its ceiling may be given as inf."""
        p = self.p
        if self.period is not None:
            return circle_distances(X, Y, rows, columns, self.period, p)
        if self.is_sorting(X):
            return projected_distances(X, Y, rows, columns, np.ones((1, 1)), p)[:, 0]
        if self.formula == Formula.EUCLIDEAN and p == 2:
            squared = replace(self, metric="sqeuclidean", p=1)
            return np.sqrt(squared.below(ceilings**2, X, Y, rows, columns))

        def one_by_one(i: int, j: int) -> float:
            return power_mean_cost(*(self.transport_pair if p == 1 else self.pair)(X, i, Y, j), p)

        if p > MAX_PLAIN_POWER:
            return np.array(list(map(one_by_one, rows, columns)))
        return self.evaluate(X, Y, rows, columns, _exact_loop, (ceilings, float(p)), one_by_one)


@vectorised
def _exact_loop(pairs: Pairs, run: Array, ceilings: Array, p: float, out: Array) -> None:
    for k in run:
        costs, a, b = load_pair(pairs, k)
        unit = 1.0 if p == 1 else _raise_shares(costs, p)
        if ceilings[k] < np.inf and cost_bound(costs, a, b) > (ceilings[k] / unit) ** p:
            out[k] = np.inf
        elif unit > 0:
            out[k] = unit * optimal_cost(costs, a, b) ** (1 / p)


@vectorised
def _raise_shares(costs: Array, p: float) -> float:
    """Raise the costs' shares of a unit to the power p. Return that unit, or NaN if some power underflows."""
    largest = 0.0
    least = np.inf
    for cost in costs.flat:
        largest = max(largest, cost)
        least = min(least, cost if cost > 0 else np.inf)
    unit = math.ldexp(1.0, math.frexp(largest)[1]) if largest > _SAFE or largest < 1 / _SAFE else 1.0
    if largest == np.inf or (least / unit) ** p < 1e-290:
        return np.nan
    for i in range(costs.shape[0]):
        for j in range(costs.shape[1]):
            share = costs[i, j] / unit
            costs[i, j] = share**2 if p == 2 else share**p
    return unit
