"""Mirror descent on the two factors of a plan (Scetbon, Cuturi and Peyré, 2021).

Relaxed marginals follow Scetbon, Klein, Palla and Cuturi (2023). Factors are held as (rank, n), so that sums
over the hubs run along contiguous rows.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import kl_div
from sklearn.cluster import kmeans_plusplus

from skot._progress import steps
from skot._scaling import safe_unit
from skot._typing import Array
from skot.geometry import PointCloud
from skot.geometry.base import EVERYTHING, Geometry
from skot.geometry.spread import sample_by_weight

_LANDMARKS = 32  # columns by which the rows are first clustered
_BLEND = 0.1  # the share of each point that starts evenly spread over the hubs
# No entry falls below this share of its point, from where it can come back.
_FLOOR = 1e-12
_FIRST_STEP = 3.0  # over the cost's spread
_LONGEST_STEP = 300.0
_PATIENCE = 10  # steps over which the gain is compared with tol
_MAX_SCALINGS, _SCALING_TOL = 50, 1e-5
_MAX_LOG_CHANGE = 30.0  # of a relaxed mass, in one step
_LEAST_MASS = 1e-100  # as a share of the weights


class Factor(NamedTuple):
    shares: Array  # of each point in the hubs
    masses: Array

    @property
    def flows(self) -> Array:
        return self.shares * self.masses


class Point(NamedTuple):
    factors: Sequence[Factor]
    hub_masses: Array
    gradients: Sequence[Array]  # in the flows; each has half of that in the hubs' masses
    cost: float
    penalty: float
    prices: Array  # that balanced the hubs in the last step, and nearly will in the next

    @property
    def value(self) -> float:
        return self.cost + self.penalty


class Descended(NamedTuple):
    point: Point
    gain: float  # of the last few steps, in spreads
    n_iter: int


# From both sides' flows and the hubs' masses: the cost and its gradients.
Objective = Callable[[Array, Array, Array], tuple[float, Sequence[Array]]]


def clustered_shares(geometry: Geometry, a: Array, b: Array, rank: int, seed: int) -> Array:
    """Cluster the rows by their costs to a few columns."""
    columns, weights = sample_by_weight(b, _LANDMARKS)
    profiles = geometry.take(EVERYTHING, columns).matrix()
    profiles = (profiles - (profiles @ weights)[:, None]) * np.sqrt(weights)
    profiles -= a @ profiles
    profiles /= safe_unit(profiles)
    seeds = kmeans_plusplus(profiles, rank, sample_weight=a, random_state=seed)[0]
    return blended(1.0 * (np.arange(rank)[:, None] == PointCloud(profiles, seeds).nearest(1).columns))


def blended(shares: Array) -> Array:
    return (1 - _BLEND) * shares + _BLEND / len(shares)


@dataclass(frozen=True)
class MirrorDescent:
    objective: Objective
    weights: tuple[Array, Array]
    spread: float
    tau: tuple[float, float] = (math.inf, math.inf)  # 0 leaves a marginal free

    def run(self, start: Sequence[Factor], tol: float, max_iter: int) -> Descended:
        current = self._visit(start, [float(tau == math.inf) for tau in self.tau], np.zeros(1), math.inf)
        step = _FIRST_STEP
        values = [np.inf] * _PATIENCE + [current.value]
        gain = np.inf
        unit = min(self.spread, *(tau or np.inf for tau in self.tau))  # No plan gains more than about tau.
        for _ in steps(range(max_iter), "iterations", None):
            trial = self._stepped(current, step / self.spread)
            step = min(1.5 * step, _LONGEST_STEP) if trial.value <= current.value else step / 3
            current = trial if trial.value <= current.value else current
            values.append(current.value)
            if (gain := (values[-1 - _PATIENCE] - values[-1]) / unit) <= tol:
                break
        return Descended(current, gain, len(values) - _PATIENCE - 1)

    def _stepped(self, point: Point, step: float) -> Point:
        firmness = [1 - 1 / (1 + step * tau) for tau in self.tau]
        sides = zip(
            point.factors, point.gradients, (point.prices, -point.prices), self.weights, firmness, strict=True
        )
        return self._visit([_tilted(*side, step) for side in sides], firmness, point.prices, step)

    def _visit(
        self, factors: Sequence[Factor], firmness: Sequence[float], prices: Array, step: float
    ) -> Point:
        left, right, hub_masses, log_scales = _balanced(factors, firmness)
        cost, gradients = self.objective(left.flows, right.flows, hub_masses)
        sides = zip(self.tau, (left, right), self.weights, strict=True)
        penalty = sum(
            tau * kl_div(one.masses, weights).sum() for tau, one, weights in sides if 0 < tau < np.inf
        )
        return Point((left, right), hub_masses, gradients, cost, float(penalty), prices + log_scales / step)


def _tilted(
    factor: Factor, gradient: Array, prices: Array, weights: Array, firmness: float, step: float
) -> Factor:
    """Step on one side alone. `firmness` is how far its masses return to the weights, in logarithms."""
    shares = prices[:, None] - gradient
    best = shares.max(axis=0)
    shares -= best
    shares *= step
    np.exp(shares, out=shares)
    shares *= factor.shares
    sums = shares.sum(axis=0)
    shares /= sums
    if firmness == 1:
        return Factor(shares, weights)
    ratios = np.log(np.divide(factor.masses, weights, out=np.ones(len(weights)), where=factor.masses > 0))
    change = (1 - firmness) * (np.log(sums) + step * best) - firmness * ratios
    ratios = np.exp(ratios + np.clip(change, -_MAX_LOG_CHANGE, _MAX_LOG_CHANGE))
    return Factor(shares, weights * np.maximum(ratios, _LEAST_MASS))


def _balanced(factors: Sequence[Factor], firmness: Sequence[float]) -> tuple[Factor, Factor, Array, Array]:
    """Project in KL onto hubs that send what they get, and round off the rest.

    Also returns the hubs' masses, and the logarithms by which they were scaled.
    """
    left, right = (Factor(np.maximum(one.shares, _FLOOR), one.masses) for one in factors)
    log_scales = np.zeros(len(left.shares))
    for _ in range(_MAX_SCALINGS):
        left, right, shift = _with_one_total(left, right, firmness)
        log_scales += shift
        got, sent = left.shares @ left.masses, right.shares @ right.masses
        if np.abs(got - sent).sum() < _SCALING_TOL * got.sum():
            break
        # A Newton step on the hubs' log-scales. Its ridge keeps each within a few units.
        hessian = np.diag(got + sent + np.abs(got - sent) / 2 + _FLOOR * got.sum())
        for side, firm in zip((left, right), firmness, strict=True):
            hessian -= firm * (side.flows @ side.shares.T)
        scales = np.exp(np.clip(np.linalg.solve(hessian, sent - got), -_MAX_LOG_CHANGE, _MAX_LOG_CHANGE))
        log_scales += np.log(scales)
        left, right = _scaled(left, scales, firmness[0]), _scaled(right, 1 / scales, firmness[1])
    left, right, _ = _with_one_total(left, right, firmness)
    np.divide(left.shares, left.shares.sum(axis=0), out=left.shares)
    hub_masses = left.shares @ left.masses
    shares = right.shares / right.shares.sum(axis=0)
    shares *= np.minimum(hub_masses / (shares @ right.masses), 1)[:, None]
    lacking = np.maximum(hub_masses - shares @ right.masses, 0) + 1e-300
    shares += np.outer(lacking / lacking.sum(), np.maximum(1 - shares.sum(axis=0), 0))
    return left, Factor(shares, right.masses), hub_masses, log_scales


def _with_one_total(left: Factor, right: Factor, firmness: Sequence[float]) -> tuple[Factor, Factor, float]:
    if not (softness := 2 - sum(firmness)):
        return left, right, 0.0
    shift = math.log(right.masses.sum() / left.masses.sum()) / softness
    scales = math.exp((1 - firmness[0]) * shift), math.exp((firmness[1] - 1) * shift)
    return Factor(left.shares, scales[0] * left.masses), Factor(right.shares, scales[1] * right.masses), shift


def _scaled(factor: Factor, scales: Array, firmness: float) -> Factor:
    """Scale the hubs, in place."""
    shares = factor.shares
    sums = scales @ shares
    shares *= scales[:, None]
    shares /= sums
    return factor if firmness == 1 else Factor(shares, factor.masses * sums ** (1 - firmness))
