"""The Sinkhorn divergence (Peyré and Cuturi, 2019, §8.5)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skot._typing import Array, ArrayLike, Metric
from skot._validation import check_number, check_optional_number
from skot.backends.compiled.jit import vectorised
from skot.geometry.reg_unit import reg_unit
from skot.measures.collection import Collection
from skot.measures.pairs import Pairs, load_pair
from skot.metrics.distances.ground import GroundDistance
from skot.metrics.distances.losses.call import call_loss
from skot.metrics.distances.wasserstein import Wasserstein
from skot.solvers.linear.entropic.small import COLD, dual_value, find_plan
from skot.solvers.linear.solve import solve

_SPREAD_ATOMS = 2**14


def sinkhorn_divergence(
    X: ArrayLike,
    Y: ArrayLike,
    a: ArrayLike = None,
    b: ArrayLike = None,
    *,
    metric: Metric = "sqeuclidean",
    metric_params: Mapping[str, Any] | None = None,
    reg: float = 0.1,
    epsilon: float | None = None,
    tol: float = 1e-6,
    backend: str = "auto",
) -> Any:
    """Return `value(X, Y) - (value(X, X) + value(Y, Y)) / 2`, for the entropic `value` of `skot.solve`.

    It is in cost units, and runs from the exact cost at `reg=0` to half a squared energy distance at large
    `reg` (Peyré and Cuturi, *Computational Optimal Transport*, 8.5).

    Parameters
    ----------
    X, Y, a, b
        Two samples and their weights, as in `wasserstein_distance`.
    metric : str or callable, default="sqeuclidean"
    metric_params : dict, default=None
        The ground cost, as in `skot.geometry.PointCloud`.
    reg : float, default=0.1
        Regularisation without units. All three terms share the epsilon that it gives between X and Y.
    epsilon : float, default=None
        Regularisation in cost units. Overrides `reg`. Set it when values from several calls are compared.
    tol : float, default=1e-6
        The L1 error of the marginals.
    backend : str, default="auto"
        As in `skot.solve`.

    Returns
    -------
    float, or array of shape (B,)
        For another library's arrays, an array of that library, through which gradients flow.

    Examples
    --------
    >>> from skot.metrics import sinkhorn_divergence
    >>> round(sinkhorn_divergence([0, 1], [0, 3], epsilon=1), 5)
    2.10811
    """
    parameters = {
        "metric": metric,
        "metric_params": metric_params,
        "reg": reg,
        "epsilon": epsilon,
        "tol": tol,
    }
    return call_loss(Sinkhorn, parameters, backend, X, Y, a, b)


@dataclass(frozen=True)
class Sinkhorn(GroundDistance):
    name = "sinkhorn"
    metric: Metric = "sqeuclidean"
    reg: float = 0.1
    epsilon: Any = None
    tol: float = 1e-6

    def __post_init__(self) -> None:
        check_number(self.reg, "reg")
        check_number(self.tol, "tol", positive=True)
        check_optional_number(self.epsilon, "epsilon")

    @property
    def kernel_exponent(self) -> float:
        return 1.0

    def calibrated(self, X: Collection, Y: Collection) -> Self:
        distance = super().calibrated(X, Y)
        if self.epsilon is not None:
            return distance
        (x_atoms, a), (y_atoms, b) = X.pooled(_SPREAD_ATOMS), Y.pooled(_SPREAD_ATOMS)
        spread = reg_unit(distance.ground(X, x_atoms, Y, y_atoms), a, b)
        return replace(distance, epsilon=self.reg * spread)

    def python_seconds(self, n: float, m: float) -> float:
        return 6e-4 * (n + m) ** 2 / 4 + 0.01

    def summarise(self, X: Collection, samples: Array) -> Array:
        return self._values(X, X, samples, samples)

    def between(self, X: Collection, Y: Collection, rows: Array, columns: Array) -> Array:
        values = self._values(X, Y, rows, columns)
        gaps = values - (X.summaries[rows] + Y.summaries[columns]) / 2
        # Under some costs the divergence is truly negative; only the solver's error is hidden.
        return np.where(gaps > -self.tol * (np.abs(values) + self.epsilon), np.maximum(gaps, 0), gaps)

    def _values(self, X: Collection, Y: Collection, rows: Array, columns: Array) -> Array:
        if self.epsilon == 0:
            return Wasserstein(self.metric, self.metric_params, p=1).between(X, Y, rows, columns)

        def one_by_one(i: int, j: int) -> float:
            return solve(*self.transport_pair(X, i, Y, j), epsilon=self.epsilon, tol=self.tol).value

        settings = float(self.epsilon), float(self.tol)
        return self.evaluate(X, Y, rows, columns, _entropic_loop, settings, one_by_one)


@vectorised
def _entropic_loop(pairs: Pairs, run: Array, epsilon: float, tol: float, out: Array) -> None:
    for k in run:
        costs, a, b = load_pair(pairs, k)
        f, g = np.empty(len(a)), np.empty(len(b))
        if find_plan(costs, a, b, epsilon, tol, COLD, f, g, np.empty(costs.shape)) > 0:
            out[k] = dual_value(a, f, b, g)
