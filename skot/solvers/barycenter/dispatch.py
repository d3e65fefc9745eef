"""Choosing a barycenter solver from the input, and saying so if its answer falls short."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.utils import check_random_state

from skot._typing import Array, Metric
from skot._validation import check_flag, check_option, check_optional_count, check_optional_number
from skot._warnings import warn
from skot.backends.devices import computing_on
from skot.geometry import CostMatrix, PointCloud
from skot.geometry.base import Geometry
from skot.geometry.reg_unit import find_bulk, reg_unit
from skot.measures.collection import Collection
from skot.numerics.stopping import warn_unless_converged
from skot.solvers.barycenter.bregman import bregman_barycenter
from skot.solvers.barycenter.free_support import FreeSupport, deviations, starting_points
from skot.solvers.barycenter.gaussian import gaussian_cloud
from skot.solvers.barycenter.kernel import BinCosts
from skot.solvers.barycenter.linear_program import exact_barycenter
from skot.solvers.barycenter.photographs import photograph_epsilon
from skot.solvers.barycenter.quantile import binned_line_barycenter, line_barycenter
from skot.solvers.barycenter.result import Barycenter
from skot.solvers.barycenter.sliced import radon_image, sliced_cloud
from skot.solvers.closed_form.quantiles import random_directions
from skot.solvers.linear.problem import BALANCED, check_tau

_ON_BINS, _ON_POINTS = ("bregman", "lp", "radon"), ("free", "gaussian", "sliced")
_SOLVERS = ("auto", "quantile", *_ON_BINS, *_ON_POINTS)
_DEFAULT_REG, _MAX_USUAL_POINTS = 0.01, 1000
# Debiasing undoes a blur. That is ill-conditioned, and converges slowly in its last digits.
_TOL, _DEBIASED_TOL = 1e-6, 1e-4
_MIN_DIRECTIONS, _DIRECTIONS_PER_DIMENSION = 64, 16


@dataclass(frozen=True)
class Method:
    """The parameters of `WassersteinBarycenter`. Once `settled` on a collection, it averages any subset."""

    n_support: Any = None
    reg: float | None = None
    epsilon: Any = None
    debias: Any = "auto"
    tau: Any = None
    metric: Metric = "sqeuclidean"
    solver: str = "auto"
    learn_weights: bool = False
    n_projections: int | None = None
    tol: Any = None
    max_iter: int | None = None
    n_jobs: int | None = None
    random_state: Any = 0
    normalize: bool = True
    bins: Any = None  # the ground cost between them, if the barycenter stays on the bins

    def __post_init__(self) -> None:
        check_option(self.solver, "solver", _SOLVERS)
        check_optional_number(self.tol, "tol", positive=True)
        for name in ("n_support", "n_projections", "max_iter"):
            check_optional_count(getattr(self, name), name)
        check_optional_number(self.reg, "reg")
        check_optional_number(self.epsilon, "epsilon")
        check_flag(self.normalize, "normalize")
        if self.debias not in ("auto", True, False):
            raise ValueError(f"debias must be 'auto', True or False; got {self.debias!r}.")

    def settled(self, X: Collection, shares: Array) -> Self:
        """Choose the solver, epsilon and the number of points."""
        on_bins = X.is_histograms and self.n_support is None and self.solver not in _ON_POINTS
        on_line = X.dimension == 1 and self.metric == "sqeuclidean"
        if X.domain and (not on_bins or self.solver == "radon" or self.metric != "sqeuclidean"):
            raise ValueError(
                f"A {type(X.domain).__name__} has its own cost, and no coordinates for free points."
            )
        if not self.normalize and not (X.is_histograms and X.totals.all()):
            raise ValueError("normalize=False needs histograms, none of which is all 0.")
        is_relaxed = check_tau(self.tau) != BALANCED
        wants_entropy = self.solver == "auto" and on_bins and (is_relaxed or not on_line)
        reg = _DEFAULT_REG * (wants_entropy or self.solver == "bregman") if self.reg is None else self.reg
        is_entropic = (reg if self.epsilon is None else self.epsilon) > 0
        solver = self._automatic(on_bins, on_line, is_entropic) if self.solver == "auto" else self.solver
        self._check(solver, on_bins, on_line, is_entropic, is_relaxed)
        bins = _bin_costs(X, self.metric) if on_bins else None
        epsilon = 0.0
        if is_entropic and solver in ("bregman", "free"):
            epsilon = self.epsilon or reg * _reg_unit(X, shares, bins)
        can_debias = not is_relaxed and (bins is None or _is_symmetric(X, bins))
        if self.debias is True and not can_debias:
            raise ValueError("debias=True needs a symmetric cost, and no tau.")
        debias = bool(self.debias) and can_debias
        tol = self.tol or (_DEBIASED_TOL if debias and solver == "bregman" else _TOL)
        is_default = (self.reg, self.epsilon, self.debias, self.metric) == (None, None, "auto", "sqeuclidean")
        if is_default and debias and solver == "bregman" and (sharper := photograph_epsilon(X, epsilon)):
            epsilon = sharper
            debias = False
        size = self.n_support or _usual_size(X, solver)
        return replace(
            self, solver=solver, epsilon=float(epsilon), debias=debias, tol=tol, n_support=size, bins=bins
        )

    def _automatic(self, on_bins: bool, on_line: bool, is_entropic: bool) -> str:
        if on_line and not is_entropic and not (self.learn_weights and self.n_support):
            return "quantile"
        return "free" if not on_bins else "bregman" if is_entropic else "lp"

    def _check(self, solver: str, on_bins: bool, on_line: bool, is_entropic: bool, is_relaxed: bool) -> None:
        is_bregman, is_lp = solver == "bregman", solver == "lp"
        if is_relaxed and not is_bregman:
            raise ValueError("tau needs histograms, reg or epsilon above 0, and no n_support.")
        complaints = {
            "needs histograms, and no n_support": solver in _ON_BINS and not on_bins,
            "needs points on a line": solver == "quantile" and not on_line,
            "needs reg or epsilon above 0": is_bregman and not is_entropic,
            "needs metric='sqeuclidean'": not (is_bregman or is_lp) and self.metric != "sqeuclidean",
            "cannot learn_weights": self.learn_weights and solver in ("gaussian", "sliced"),
        }
        for complaint, applies in complaints.items():
            if applies:
                raise ValueError(f"solver={solver!r} {complaint}.")
        if is_entropic and solver not in ("bregman", "free"):
            warn(f"reg and epsilon have no effect with solver={solver!r}.")

    @cached_property
    def _costs(self) -> BinCosts:
        return BinCosts(self.bins)

    def as_centre(self, X: Collection, i: int) -> Barycenter:
        if self.bins:
            return Barycenter(X.points, X.histogram(i), n_iter=0)
        return Barycenter(X.points_of(i), X.weights_of(i), n_iter=0)

    def average(self, X: Collection, weights: Array, start: Barycenter | None = None) -> Barycenter:
        """Return the barycenter. Free points may `start` from those of a similar one."""
        X = X if weights.all() else X.take(np.flatnonzero(weights))
        shares = weights[weights > 0] / weights.sum()
        found = self._on_points(X, shares, start) if self.bins is None else self._on_bins(X, shares)
        advice = "Raise max_iter or tol." if found.n_iter == self.max_iter else "Raise tol, or change reg."
        warn_unless_converged(f"The {self.solver} barycenter", found.error, self.tol, found.n_iter, advice)
        if self.normalize or check_tau(self.tau) != BALANCED:
            return found
        return found._replace(weights=found.weights * (shares @ X.totals))

    def _on_bins(self, X: Collection, shares: Array) -> Barycenter:
        if self.solver == "quantile":
            return binned_line_barycenter(X, shares)
        if self.solver == "lp":
            return exact_barycenter(self.bins, X, shares)
        if self.solver == "radon":
            return radon_image(X, shares, self.n_projections)
        settings = self.epsilon, check_tau(self.tau), self.debias, self.tol, self.max_iter
        totals = None if self.normalize or check_tau(self.tau) == BALANCED else X.totals
        with computing_on("numba" if self.bins.is_approximate else "auto"):
            return bregman_barycenter(self._costs, X, shares, totals, *settings)

    def _on_points(self, X: Collection, shares: Array, start: Barycenter | None) -> Barycenter:
        rng = check_random_state(self.random_state)
        if self.solver == "quantile":
            return line_barycenter(X, shares, self.n_support)
        if self.solver == "gaussian":
            return gaussian_cloud(X, shares, self.n_support, self.tol, self.max_iter, rng)
        points = starting_points(X, shares, self.n_support, rng) if start is None else start.points
        if self.solver == "free":
            if self.epsilon and start is None:  # Entropy would keep equal points together.
                points = FreeSupport(X, shares, max_iter=1, n_jobs=self.n_jobs).solve(points).points
            rounds = FreeSupport(X, shares, self.epsilon, self.debias, self.tol, self.max_iter, self.n_jobs)
            return rounds.solve(points, self.learn_weights)
        count = self.n_projections or max(_MIN_DIRECTIONS, _DIRECTIONS_PER_DIMENSION * X.dimension)
        if count < X.dimension:
            raise ValueError(f"n_projections must be at least the dimension, {X.dimension}; got {count}.")
        directions = random_directions(count, X.dimension, rng)
        return sliced_cloud(X, shares, points, directions, self.tol, self.max_iter)


def _usual_size(X: Collection, solver: str) -> int | None:
    size = min(int(X.sizes.max()), _MAX_USUAL_POINTS)
    return max(size, X.dimension + 1) if solver == "gaussian" else size if solver in _ON_POINTS else None


def _bin_costs(X: Collection, metric: Metric) -> Geometry:
    if X.table is None:
        return X.domain or PointCloud(X.points, X.points, metric)
    if not np.isfinite(X.table).all():
        raise ValueError("A barycenter needs a finite cost between all bins.")
    return CostMatrix(X.table)


def _is_symmetric(X: Collection, bins: Any) -> bool:
    if X.domain or (X.table is None and isinstance(bins.metric, str)):
        return True
    costs = bins.matrix()
    return np.allclose(costs, costs.T, rtol=1e-9, atol=0)


def _reg_unit(X: Collection, shares: Array, bins: Geometry | None) -> float:
    """Return the spread of the mean histogram, or that of clouds once each is centred."""
    if bins is None:
        offsets, weights = deviations(X, shares)
        is_kept = find_bulk(PointCloud(offsets, offsets), weights, weights).a > 0
        if (~is_kept & (weights > 0)).any():  # Outliers have moved their samples' means, too.
            kept = X.weights * is_kept
            totals = np.repeat(np.add.reduceat(kept, X.starts[:-1]), X.sizes)
            offsets, weights = deviations(replace(X, weights=kept / np.where(totals > 0, totals, 1)), shares)
        return reg_unit(PointCloud(offsets, offsets), *2 * [weights / weights.sum()])
    pooled = shares @ X.matrix()
    uniform = np.full(len(pooled), 1 / len(pooled))
    return find_bulk(bins, pooled, pooled).spread or reg_unit(bins, uniform, uniform)
