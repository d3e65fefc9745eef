"""A Gromov-Wasserstein problem, checked and ready to solve."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skot._arrays import to_host
from skot._labels import aligned, aligned_table, as_square
from skot._typing import ArrayLike
from skot._validation import check_flag, check_number, check_option
from skot.geometry import CostMatrix, PointCloud
from skot.geometry.base import Geometry
from skot.geometry.reg_unit import find_bulk, mean_size
from skot.solvers.gromov.features import read_features
from skot.solvers.gromov.structure import Stored, Structure, UnderKL, read_structure
from skot.solvers.linear.problem import Problem, make_problem

_KL_FLOOR = 1e-18  # of the largest entry; at 0 the loss would be infinite


@dataclass(frozen=True)
class GromovProblem:
    """Minimise `alpha Σ (left_ik - right_jl)² P_ij P_kl + <features, P>`, or likewise `UnderKL`."""

    left: Structure
    right: Structure
    alpha: float
    features: Any  # already weighted: None, an array, or for a low-rank plan a `FactoredMatrix`
    linear: Problem  # what is asked of the marginals; each step gives it a cost
    is_semi_relaxed: bool
    dtype: np.dtype  # of the user's data

    @property
    def is_balanced(self) -> bool:
        return self.linear.is_balanced and not self.is_semi_relaxed

    @property
    def is_kl(self) -> bool:
        return isinstance(self.left, UnderKL)

    @property
    def total(self) -> float:
        return float(self.linear.a.sum())

    @cached_property
    def spread(self) -> float:
        """The unit of `reg`."""
        features = None if self.features is None else CostMatrix(self.features)
        shares = self.left.shares, self.right.shares
        return gromov_reg_unit([self.left], [self.right], self.alpha * self.total, features, shares, 1.0)


def gromov_reg_unit(
    left: list[Structure], right: list[Structure], alpha: float, features: Any, shares: Any, weight: float
) -> float:
    """Add the weighted spreads of the two terms, or else their sizes. Each side's structures are averaged."""
    spread = 2 * alpha * np.mean([one.deviation for one in left]) * np.mean([one.deviation for one in right])
    if spread := spread + (weight * find_bulk(features, *shares).spread if features else 0.0):
        return float(spread)
    size = alpha * sum(np.mean([one.mean_square for one in side]) for side in (left, right))
    return float(size + (weight * mean_size(features, *shares) if features else 0.0)) or 1.0


def make_gromov_problem(
    D1: Any,
    D2: Any,
    a: ArrayLike,
    b: ArrayLike,
    feature_cost: ArrayLike = None,
    alpha: float = 0.5,
    tau: Any = None,
    mass: float | None = None,
    semi_relaxed: bool = False,
    loss: str = "square",
    is_low_rank: bool = False,
) -> GromovProblem:
    D1, rows = (D1, D1.labels[0]) if isinstance(D1, Geometry) else as_square(D1, "D1")
    D2, columns = (D2, D2.labels[0]) if isinstance(D2, Geometry) else as_square(D2, "D2")
    a, b = aligned(a, rows, "a", "D1"), aligned(b, columns, "b", "D2")
    feature_cost = aligned_table(feature_cost, rows, columns, "feature_cost", "D1 and D2")
    check_option(loss, "loss", ("square", "kl"))
    if is_low_rank:
        D1, D2 = map(_ready_to_factor, (D1, D2))
    left = read_structure(D1, a, "D1", "a", may_factor=loss == "square")
    right = read_structure(D2, b, "D2", "b", may_factor=loss == "square")
    alpha = check_number(alpha, "alpha", at_most=1)
    shape = len(left.masses), len(right.masses)
    if isinstance(left, Stored) and isinstance(right, Stored):
        left, right = _under_kl(left, right) if loss == "kl" else _without_offset(left, right)
    if check_flag(semi_relaxed, "semi_relaxed") and (tau is not None or mass is not None):
        raise ValueError("semi_relaxed, tau and mass are three ways to relax the marginals; give one.")
    b = right.shares * left.masses.sum() if semi_relaxed else right.masses
    linear = make_problem(no_cost(shape), left.masses, b, tau, mass, "auto")
    is_single = all(getattr(to_host(D), "dtype", None) == np.float32 for D in (D1, D2))
    dtype = np.dtype(np.float32 if is_single else float)
    if feature_cost is None:
        return GromovProblem(left, right, 1.0, None, linear, semi_relaxed, dtype)
    features = read_features(feature_cost, 1 - alpha, shape, may_factor=is_low_rank)
    return GromovProblem(left, right, alpha, features, linear, semi_relaxed, dtype)


def no_cost(shape: tuple[int, int]) -> CostMatrix:
    """Return what holds the place of a cost in a problem that only has marginals yet."""
    return CostMatrix.standing_for(CostMatrix([[0.0]]), np.broadcast_to(0.0, shape))


def _ready_to_factor(D: Any) -> Any:
    is_squared = isinstance(D, PointCloud) and D.metric == "sqeuclidean"
    return D.densified() if is_squared and D.X.shape[1] < D.sizes[0] // 4 else D


def _under_kl(left: Stored, right: Stored) -> tuple[Stored, Stored]:
    for side, name in ((left, "D1"), (right, "D2")):
        if side.matrix.min() < 0:
            raise ValueError(f"loss='kl' needs entries from 0 up, but {name} has {side.matrix.min():g}.")
    if not right.matrix.any():
        raise ValueError("loss='kl' needs an entry above 0 in D2.")
    return UnderKL(left, None), UnderKL(right, _KL_FLOOR * right.matrix.max())


def _without_offset(left: Stored, right: Stored) -> tuple[Stored, Stored]:
    """A constant in both structures changes nothing, but would drown their products in rounding."""
    offset = min(left.matrix.min(), right.matrix.min())
    if offset <= 0:
        return left, right
    return Stored(left.matrix - offset, left.masses), Stored(right.matrix - offset, right.masses)
