"""Gromov-Wasserstein plans of low rank (Scetbon, Peyré and Cuturi, 2022).

Full plans between a few hundred points give the starts. The best goes on through ever larger samples, so that
few steps are taken on all the points.
"""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skot._scaling import safe_unit
from skot._typing import Array
from skot._validation import generator
from skot.backends.devices import computing_on
from skot.backends.jobs import map_chunks
from skot.backends.threads import serial_blas
from skot.geometry import PointCloud
from skot.geometry.spread import drawn_by_mass
from skot.solvers.gromov.descent import Descent
from skot.solvers.gromov.features import FactoredMatrix
from skot.solvers.gromov.problem import GromovProblem, no_cost
from skot.solvers.gromov.search import check_n_init, from_start
from skot.solvers.gromov.starts import local_guess
from skot.solvers.gromov.structure import Factored, Structure
from skot.solvers.linear.low_rank.descent import (
    Descended,
    Factor,
    MirrorDescent,
    Point,
    blended,
    clustered_shares,
)
from skot.solvers.linear.low_rank.dispatch import check_rank, low_rank_transport
from skot.solvers.linear.low_rank.result import LowRankTransport
from skot.solvers.linear.options import Options

_TOL, _MAX_ITER, _N_INIT = 1e-4, 1000, 6
_FEW_POINTS, _POINTS_PER_HUB = 400, 4  # of a start's sample
_THINNING = 10  # points for each one in the next smaller sample
_SAMPLE_TOL = 1e-2  # of a descent on a start's own sample
_MAX_NEIGHBOURS = 2000  # sampled points among which the others seek their nearest
_FULL_STEPS, _FULL_TOL = 5, 1e-3  # of a start's full plan


def match_low_rank(
    problem: GromovProblem,
    rank: Any,
    options: Options,
    n_init: Any,
    init: Any,
    n_jobs: int | None,
    random_state: Any,
) -> LowRankTransport:
    """Solve a checked problem. `init` is None, a sparse plan or an earlier result."""
    if problem.linear.moved is not None:
        raise ValueError("A low-rank plan cannot be partial: relax its marginals with tau.")
    rank = check_rank(rank, problem.linear)
    count = check_n_init(n_init)
    rng = generator(random_state)
    levels = [_Level(problem, *map(np.arange, problem.linear.geometry.sizes))]
    least = max(_FEW_POINTS, _POINTS_PER_HUB * rank)
    while (size := max(levels[-1].problem.linear.geometry.sizes)) > _THINNING * least:
        levels.append(_sampled(levels[-1].problem, max(size // _THINNING, _THINNING * least // 2), rng))
    search = _Search(rank, reg_unit_of_sample(problem), options.tol or _TOL, options.max_iter or _MAX_ITER)
    found = []
    if init is not None:
        found.append(search.descend(problem, search.factors_of(problem, init, _seed(rng))))
        count = (count or 1) - 1
    if count != 0:
        starts = [(number, _seed(rng)) for number in range(count or _N_INIT)]
        with computing_on("numba"):
            task = partial(search.from_full_plan, levels[-1].problem, least)
            best = min(map_chunks(task, starts, n_jobs, "starts", nogil=True), key=_value)
        for smaller, larger in zip(levels[:0:-1], levels[-2::-1], strict=True):
            best = search.descend(larger.problem, _extended(best.point, smaller, larger.problem))
        found.append(best)
    result = low_rank_transport(min(found, key=_value), problem.total, search.tol)
    return replace(result, cost=max(result.cost, 0.0)) if problem.features is None else result


def reg_unit_of_sample(problem: GromovProblem) -> float:
    """Return about the problem's spread, in time linear in its points."""
    return _with_dense_features(_sampled(problem, _FEW_POINTS, generator(0)).problem).spread


def _value(found: Descended) -> float:
    return found.point.value


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


@dataclass(frozen=True)
class _Level:
    problem: GromovProblem
    rows: Array  # among those of the next larger one
    columns: Array


def _sampled(problem: GromovProblem, size: int, rng: np.random.Generator) -> _Level:
    linear = problem.linear
    # A few labels give a cost to their own columns alone.
    is_labelled = problem.features.right.any(axis=1) if isinstance(problem.features, FactoredMatrix) else None
    rows, a = drawn_by_mass(linear.a, size, rng)
    columns, b = drawn_by_mass(linear.b, size, rng, is_labelled)
    sample = replace(
        problem,
        left=problem.left.take(rows, a),
        right=problem.right.take(columns, b),
        features=None if problem.features is None else problem.features[np.ix_(rows, columns)],
        linear=replace(linear, geometry=no_cost((len(a), len(b))), a=a, b=b),
    )
    return _Level(sample, rows, columns)


def _with_dense_features(problem: GromovProblem) -> GromovProblem:
    is_factored = isinstance(problem.features, FactoredMatrix)
    return replace(problem, features=problem.features.toarray()) if is_factored else problem


@dataclass(frozen=True)
class _Search:
    rank: int
    spread: float
    tol: float
    max_iter: int

    def descend(self, problem: GromovProblem, start: list[Factor]) -> Descended:
        tau = (math.inf, 0.0) if problem.is_semi_relaxed else problem.linear.tau
        descent = MirrorDescent(_Objective(problem), _weights(problem), self.spread, tau)
        # Between clouds the products are too small to repay BLAS's threads.
        with serial_blas() if isinstance(problem.left, Factored) else nullcontext():
            return descent.run(start, self.tol, self.max_iter)

    def from_full_plan(self, problem: GromovProblem, size: int, start: tuple[int, int]) -> Descended:
        """Each start has a sample of its own, since the noise of one can favour a wrong matching."""
        is_large = max(problem.linear.geometry.sizes) > size
        sample = _sampled(problem, size, np.random.default_rng(start[1])) if is_large else None
        small = _with_dense_features(sample.problem if sample else problem)
        state = from_start(Descent(small, 0.0, _FULL_TOL), _FULL_STEPS, local_guess(small), start)
        search = replace(self, tol=max(self.tol, _SAMPLE_TOL)) if sample else self
        found = search.descend(small, self.factors_of(small, state.iterate.plan, start[1]))
        return self.descend(problem, _extended(found.point, sample, problem)) if sample else found

    def factors_of(self, problem: GromovProblem, plan: Any, seed: int) -> list[Factor]:
        """Cluster the rows, and send each cluster where the plan does."""
        a, b = _weights(problem)
        if isinstance(plan, LowRankTransport):
            if plan.Q.shape != (len(a), self.rank) or len(plan.R) != len(b):
                raise ValueError(f"init must be a plan of shape {len(a), len(b)} and rank {self.rank}.")
            return [_factor(plan.Q.T, a), _factor(plan.R.T, b)]
        rank = min(self.rank, len(a))
        shares = clustered_shares(problem.left.geometry, problem.left.shares, problem.left.shares, rank, seed)
        received = 1.0 * (shares == shares.max(axis=0)) @ plan
        return [Factor(shares, a), _factor(received, b)]


def _weights(problem: GromovProblem) -> tuple[Array, Array]:
    return problem.linear.a / problem.total, problem.linear.b / problem.total


def _factor(flows: Array, masses: Array) -> Factor:
    sums = flows.sum(axis=0)
    shares = np.divide(flows, sums, out=np.full(flows.shape, 1 / len(flows)), where=sums > 0)
    return Factor(blended(shares), masses)


def _extended(point: Point, sample: _Level, problem: GromovProblem) -> list[Factor]:
    """Give each point the hubs of the sampled one whose gradient is most like its own."""
    places = sample.rows, sample.columns
    weights = _weights(problem)
    flows = [np.zeros((len(point.hub_masses), len(side))) for side in weights]
    for side, factor, chosen in zip(flows, point.factors, places, strict=True):
        side[:, chosen] = factor.flows
    gradients = _Objective(problem)(flows[0], flows[1], point.hub_masses)[1]
    extended = []
    for k, (factor, gradient) in enumerate(zip(point.factors, gradients, strict=True)):
        profiles = gradient.T - gradient.mean(axis=0)[:, None] * problem.is_balanced
        profiles /= safe_unit(profiles)
        nearest = PointCloud(profiles, profiles[places[k][:_MAX_NEIGHBOURS]]).nearest(1).columns
        kept = factor.masses / _weights(sample.problem)[k]
        extended.append(Factor(blended(factor.shares[:, nearest]), weights[k] * kept[nearest]))
    return extended


@dataclass(frozen=True)
class _Objective:
    """The cost is each side's own term, less twice the product of their mean distances between hubs."""

    problem: GromovProblem

    def __call__(self, sent: Array, received: Array, hub_masses: Array) -> tuple[float, list[Array]]:
        problem = self.problem
        alpha = problem.alpha * problem.total
        sides = problem.left, problem.right
        hubs = sent / hub_masses[:, None], received / hub_masses[:, None]
        to_hubs = [side.after(hub) for side, hub in zip(sides, hubs, strict=True)]
        between = [hub @ distances.T for hub, distances in zip(hubs, to_hubs, strict=True)]
        products = between[0] * between[1]
        cost = -2 * alpha * float(hub_masses @ products @ hub_masses)
        hub_gradient = 2 * alpha * (products + products.T) @ hub_masses
        gradients = []
        for side, hub, distances, other in zip(sides, hubs, to_hubs, between[::-1], strict=True):
            if side.is_symmetric:
                gradient = (-2 * alpha * (other + other.T) * hub_masses) @ distances
            else:
                gradient = (-2 * alpha * other * hub_masses) @ distances
                gradient += (-2 * alpha * other.T * hub_masses) @ side.T.after(hub)
            masses = hub_masses @ hub
            own = alpha * _own_gradient(side, masses)
            gradient += own
            cost += float(masses @ own) / 2
            gradients.append(gradient)
        if problem.features is not None:
            prices = hubs[1] @ problem.features.T, hubs[0] @ problem.features
            hub_costs = np.vecdot(hubs[0], prices[0])
            cost += float(hub_costs @ hub_masses)
            hub_gradient -= hub_costs
            gradients = [gradient + price for gradient, price in zip(gradients, prices, strict=True)]
        for gradient in gradients:
            gradient += hub_gradient[:, None] / 2
        return cost, gradients


def _own_gradient(side: Structure, masses: Array) -> Array:
    if side.is_symmetric:
        return 2 * side.squares_times(masses)
    return side.squares_times(masses) + side.T.squares_times(masses)
