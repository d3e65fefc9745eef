"""Maximum mean discrepancy and the energy distance (Peyré and Cuturi, 2019, §8.2).

Both are `2 E ψ(x, y) - E ψ(x, x') - E ψ(y, y')`, where ψ is the ground cost, or 1 less a kernel.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skot._typing import Array, ArrayLike, Metric
from skot._validation import check_optional_number
from skot.backends import Formula
from skot.backends.compiled.intrinsics import exp2
from skot.backends.compiled.jit import vectorised
from skot.backends.compiled.softmax import FLOOR_64, LOG2_E
from skot.geometry.base import Geometry
from skot.geometry.transformed import Transformed
from skot.measures.collection import Collection, stack_clouds
from skot.measures.pairs import Pairs, load_pair
from skot.metrics.distances.ground import GroundDistance
from skot.metrics.distances.losses.call import call_loss

_MEDIAN_ATOMS = 256  # sampled for the median cost
_MAX_UNSORTED_ATOMS = 4096  # above this, sorting on a line beats one pass over all pairs


def energy_distance(
    X: ArrayLike,
    Y: ArrayLike,
    a: ArrayLike = None,
    b: ArrayLike = None,
    *,
    metric: Metric = "euclidean",
    metric_params: Mapping[str, Any] | None = None,
    squared: bool = False,
    unbiased: bool = False,
    backend: str = "auto",
) -> Any:
    """Return the square root of `2 E|x - y| - E|x - x'| - E|y - y'|`, as SciPy does on a line.

    Parameters
    ----------
    X, Y, a, b
        Two samples and their weights, as in `wasserstein_distance`.
    metric : str or callable, default="euclidean"
    metric_params : dict, default=None
        The ground metric. It must be of negative type, as "euclidean" and "cityblock" are.
    squared : bool, default=False
        Leave the root out.
    unbiased : bool, default=False
        Leave out the pairs of a point with itself. This estimate of the square can be negative, so it needs
        `squared=True`.
    backend : str, default="auto"
        As in `skot.solve`.

    Returns
    -------
    float, or array of shape (B,)
        A batch gives an array of its library. One pair gives a 0-d array if a gradient is to flow through it.

    Examples
    --------
    >>> from skot.metrics import energy_distance
    >>> energy_distance([0], [2])
    2.0
    """
    parameters = {"metric": metric, "metric_params": metric_params, "squared": squared, "unbiased": unbiased}
    return call_loss(Energy, parameters, backend, X, Y, a, b)


def maximum_mean_discrepancy(
    X: ArrayLike,
    Y: ArrayLike,
    a: ArrayLike = None,
    b: ArrayLike = None,
    *,
    metric: Metric = "sqeuclidean",
    metric_params: Mapping[str, Any] | None = None,
    gamma: float | None = None,
    squared: bool = False,
    unbiased: bool = False,
    backend: str = "auto",
) -> Any:
    """Return the MMD under the kernel `exp(-gamma * metric(x, y))`.

    Parameters
    ----------
    X, Y, a, b
        Two samples and their weights, as in `wasserstein_distance`.
    metric : str or callable, default="sqeuclidean"
    metric_params : dict, default=None
        The default gives scikit-learn's "rbf" kernel, and "cityblock" its "laplacian".
    gamma : float, default=None
        None is 1 over the median positive cost between a point of X and a point of Y.
    squared, unbiased : bool, default=False
        As in `energy_distance`.
    backend : str, default="auto"
        As in `skot.solve`.

    Returns
    -------
    float, or array of shape (B,)
        A batch gives an array of its library. One pair gives a 0-d array if a gradient is to flow through it.

    Examples
    --------
    >>> from skot.metrics import maximum_mean_discrepancy
    >>> round(maximum_mean_discrepancy([0], [1], gamma=1, squared=True), 4)  # 2 - 2 / e
    1.2642
    """
    parameters = {"metric": metric, "metric_params": metric_params, "squared": squared, "unbiased": unbiased}
    return call_loss(MeanDiscrepancy, {**parameters, "gamma": gamma}, backend, X, Y, a, b)


@dataclass(frozen=True)
class Energy(GroundDistance):
    name = "energy"
    squared: bool = False
    unbiased: bool = False

    def __post_init__(self) -> None:
        if self.unbiased and not self.squared:
            raise ValueError("unbiased=True estimates the square, and can be negative: set squared=True too.")

    @property
    def rate(self) -> float:
        """The kernel's rate of decay, or 0 where ψ is the cost itself."""
        return 0.0

    @property
    def kernel_exponent(self) -> float:
        return 1.0 if self.squared else 2.0

    def python_seconds(self, n: float, m: float) -> float:
        return 1e-5 * (n + m) ** 2

    def is_symmetric(self, X: Collection) -> bool:
        return super().is_symmetric(X) and not self.unbiased

    def summarise(self, X: Collection, samples: Array) -> Array:
        means = self._means(X, X, samples, samples)
        if not self.unbiased:
            return means
        distinct = np.array([1 - X.weights_of(i) @ X.weights_of(i) for i in samples])
        if distinct.min() <= 0:
            raise ValueError(f"unbiased=True needs two points; sample {samples[distinct.argmin()]} has one.")
        return means / distinct

    def between(self, X: Collection, Y: Collection, rows: Array, columns: Array) -> Array:
        return self._finish(2 * self._means(X, Y, rows, columns) - (X.summaries[rows] + Y.summaries[columns]))

    def _is_sorting(self, X: Collection) -> bool:
        return X.dimension == 1 and self.formula in (Formula.EUCLIDEAN, Formula.CITYBLOCK) and not self.rate

    def suits_differences(self, pool: Collection) -> bool:
        return not self.unbiased and not (self._is_sorting(pool) and len(pool.atoms) > _MAX_UNSORTED_ATOMS)

    def of_differences(self, pool: Collection, differences: Array) -> Array:
        """Return the biased distance for each column of differences between two weightings of one sample."""
        psi = self._psi(self.pair(pool, 0, pool, 0)[0])

        def task(rows: slice) -> tuple[None, Array]:
            return None, np.einsum("ik,ik->k", differences[rows], psi.block(rows) @ differences)

        return self._finish(-psi.map_tiles(task)[1])

    def _finish(self, squares: Array) -> Array:
        if self.unbiased:
            return squares
        return np.maximum(squares, 0) if self.squared else np.sqrt(np.maximum(squares, 0))

    def _psi(self, ground: Geometry) -> Geometry:
        return Transformed(ground, lambda costs: 1 - np.exp(-self.rate * costs)) if self.rate else ground

    def _means(self, X: Collection, Y: Collection, rows: Array, columns: Array) -> Array:
        def one_by_one(i: int, j: int) -> float:
            if self._is_sorting(X):
                return _mean_gap(X.points_of(i)[:, 0], X.weights_of(i), Y.points_of(j)[:, 0], Y.weights_of(j))
            ground, a, b = self.pair(X, i, Y, j)
            return self._psi(ground).mean_cost(a, b)

        means = self.evaluate(X, Y, rows, columns, _mean_loop, (self.rate,), one_by_one)
        if not np.isfinite(means).all():
            raise ValueError("The energy distance needs a finite cost between all points.")
        return means


@dataclass(frozen=True)
class MeanDiscrepancy(Energy):
    name = "mmd"
    metric: Metric = "sqeuclidean"
    gamma: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_optional_number(self.gamma, "gamma", positive=True)

    @property
    def rate(self) -> float:
        return float(self.gamma)

    def calibrated(self, X: Collection, Y: Collection) -> Self:
        distance = super().calibrated(X, Y)
        return (
            distance if self.gamma is not None else replace(distance, gamma=1 / distance.median_pair(X, Y)[2])
        )

    def median_pair(self, X: Collection, Y: Collection) -> tuple[int, int, float]:
        """Return two atoms between which the cost is the `typical` one, and that cost."""
        (x_atoms, a), (y_atoms, b) = X.pooled(_MEDIAN_ATOMS), Y.pooled(_MEDIAN_ATOMS)
        costs = self.ground(X, x_atoms, Y, y_atoms).matrix()
        median = typical(costs, np.outer(a, b))
        i, j = divmod(int(np.abs(costs - median).argmin()), len(b))
        return x_atoms[i], y_atoms[j], median


class EnergyDistanceTo:
    """The squared energy distance to one sample. It has no parameter, and so can compare any two mappings."""

    def __init__(self, Y: Array, b: Array) -> None:
        self.distance = Energy(squared=True)
        self.target = stack_clouds([(Y, b)])

    def __call__(self, X: Array, a: Array) -> float:
        if self.target.summaries is None:  # The target's own term is computed once.
            self.target = self.distance.prepared_here(self.target)
        first = np.zeros(1, np.int64)
        sample = self.distance.prepared_here(stack_clouds([(X, a)]))
        return float(self.distance.between(sample, self.target, first, first)[0])


def typical(values: Array, weights: Array | None = None) -> float:
    """Return the median of the finite values that are clearly above 0, or 1 if there are none."""
    kept = np.isfinite(values)
    kept &= values > 1e-14 * values.max(where=kept, initial=0)
    if not kept.any():
        return 1.0
    if weights is None:
        return float(np.median(values[kept]))
    return float(np.quantile(values[kept], 0.5, weights=weights[kept], method="inverted_cdf"))


def _mean_gap(x: Array, a: Array, y: Array, b: Array) -> float:
    """Return `E|x - y|` on a line: each step between neighbours counts for the pairs that straddle it."""
    points = np.concatenate([x, y])
    order = np.argsort(points, kind="stable")
    F, G = np.pad(a, (0, len(b)))[order].cumsum()[:-1], np.pad(b, (len(a), 0))[order].cumsum()[:-1]
    return float(np.diff(points[order]) @ (F * (1 - G) + G * (1 - F)))


@vectorised
def _mean_loop(pairs: Pairs, run: Array, rate: float, out: Array) -> None:
    for k in run:
        costs, a, b = load_pair(pairs, k)
        out[k] = 0.0
        for i in range(len(a)):
            total = 0.0
            for j in range(len(b) if rate else 0):
                costs[i, j] = 1 - exp2(-rate * LOG2_E * costs[i, j], FLOOR_64)
            for j in range(len(b)):
                total += b[j] * costs[i, j]
            out[k] += a[i] * total
