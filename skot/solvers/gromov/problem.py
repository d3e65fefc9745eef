"""A Gromov-Wasserstein problem, checked and ready to solve."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skot._arrays import to_host
from skot._labels import aligned, aligned_table, as_square
from skot._typing import Array, ArrayLike
from skot._validation import as_floats, check_finite, check_flag, check_number
from skot.geometry import CostMatrix
from skot.geometry.base import Geometry
from skot.geometry.reg_unit import find_bulk, mean_size
from skot.solvers.gromov.structure import Stored, Structure, read_structure
from skot.solvers.linear.problem import Problem, make_problem


@dataclass(frozen=True)
class GromovProblem:
    """Minimise `alpha Σ (left_ik - right_jl)² P_ij P_kl + <features, P>`."""

    left: Structure
    right: Structure
    alpha: float
    features: Array | None  # already weighted
    linear: Problem  # what is asked of the marginals; each step gives it a cost
    is_semi_relaxed: bool
    dtype: np.dtype  # of the user's data

    @property
    def is_balanced(self) -> bool:
        return self.linear.is_balanced and not self.is_semi_relaxed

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
) -> GromovProblem:
    D1, rows = (D1, D1.labels[0]) if isinstance(D1, Geometry) else as_square(D1, "D1")
    D2, columns = (D2, D2.labels[0]) if isinstance(D2, Geometry) else as_square(D2, "D2")
    a, b = aligned(a, rows, "a", "D1"), aligned(b, columns, "b", "D2")
    feature_cost = aligned_table(feature_cost, rows, columns, "feature_cost", "D1 and D2")
    left, right = read_structure(D1, a, "D1", "a"), read_structure(D2, b, "D2", "b")
    alpha = check_number(alpha, "alpha", at_most=1)
    shape = len(left.masses), len(right.masses)
    if isinstance(left, Stored) and isinstance(right, Stored):
        left, right = _without_offset(left, right)
    if check_flag(semi_relaxed, "semi_relaxed") and (tau is not None or mass is not None):
        raise ValueError("semi_relaxed, tau and mass are three ways to relax the marginals; give one.")
    b = right.shares * left.masses.sum() if semi_relaxed else right.masses
    no_cost = CostMatrix.standing_for(CostMatrix([[0.0]]), np.broadcast_to(0.0, shape))
    linear = make_problem(no_cost, left.masses, b, tau, mass, "auto")
    is_single = all(getattr(to_host(D), "dtype", None) == np.float32 for D in (D1, D2))
    dtype = np.dtype(np.float32 if is_single else float)
    if feature_cost is None:
        return GromovProblem(left, right, 1.0, None, linear, semi_relaxed, dtype)
    features = as_floats(feature_cost, "feature_cost").astype(np.float64)
    if features.shape != shape:
        raise ValueError(f"feature_cost has shape {features.shape}, but D1 and D2 call for {shape}.")
    check_finite(features, "feature_cost")
    return GromovProblem(left, right, alpha, (1 - alpha) * features, linear, semi_relaxed, dtype)


def _without_offset(left: Stored, right: Stored) -> tuple[Stored, Stored]:
    """A constant in both structures changes nothing, but would drown their products in rounding."""
    offset = min(left.matrix.min(), right.matrix.min())
    if offset <= 0:
        return left, right
    return Stored(left.matrix - offset, left.masses), Stored(right.matrix - offset, right.masses)
