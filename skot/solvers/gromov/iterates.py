"""A plan together with the gradient of the cost there, which is the cost of the next linear problem."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skot._arrays import is_foreign, namespace, total
from skot._memory import require_room
from skot._typing import Array
from skot.backends import CostRows, Formula
from skot.backends.devices import current_device
from skot.geometry import CostMatrix, PointCloud
from skot.geometry.base import EVERYTHING, Geometry
from skot.geometry.on_device import OnDevice
from skot.solvers.gromov.problem import GromovProblem
from skot.solvers.gromov.structure import Factored
from skot.solvers.linear.transport import Transport

# Changes below this share of the mass are rounding.
_NEGLIGIBLE = 1e-16


@dataclass
class Dense:
    """The gradient as a matrix. The plan is a dense or a sparse one."""

    problem: GromovProblem
    plan: Any
    gradient: Array

    @property
    def geometry(self) -> Geometry:
        if is_foreign(self.gradient):
            return OnDevice(CostRows(Formula.STORED, self.gradient))
        return CostMatrix.standing_for(self.problem.linear.geometry, self.gradient)

    @property
    def column_shift(self) -> Any:
        """What `geometry` adds to each column of the gradient."""
        return 0.0

    @cached_property
    def cost(self) -> float:
        features = self.problem.features
        return (inner(self.plan, self.gradient) + (0 if features is None else inner(self.plan, features))) / 2

    def at(self, found: Transport) -> "Dense":
        """Move to a solved plan. A sparse one costs only as much as it differs from this one."""
        plan = found.plan()
        if sparse.issparse(plan) and sparse.issparse(self.plan):
            change = plan - self.plan
            change.data[np.abs(change.data) < _NEGLIGIBLE * self.problem.total] = 0
            change.eliminate_zeros()
            return Dense(self.problem, plan, self.gradient + _quadratic_gradient(self.problem, change))
        return dense_at(self.problem, plan)

    def slope(self, other: "Dense") -> float:
        """Return the cost's derivative along the segment to `other`."""
        return inner(other.plan, self.gradient) - inner(self.plan, self.gradient)

    def distance(self, other: "Dense", epsilon: float) -> float:
        """Return the L1 distance between the plans, over their mass."""
        return total(abs(other.plan - self.plan)) / (total(other.plan) or 1.0)

    def toward(self, other: "Dense", t: float) -> "Dense":
        plan = (1 - t) * self.plan + t * other.plan
        return Dense(self.problem, plan, (1 - t) * self.gradient + t * other.gradient)


def inner(plan: Any, matrix: Array) -> float:
    if sparse.issparse(plan):
        rows = np.repeat(np.arange(len(matrix)), np.diff(plan.indptr))
        return float(plan.data @ matrix[rows, plan.indices])
    return total(plan * matrix) if is_foreign(plan) else float(np.vdot(plan, matrix))


def dense_at(problem: GromovProblem, plan: Any) -> Dense:
    gradient = _quadratic_gradient(problem, plan)
    if problem.features is not None:
        gradient += problem.features
    return Dense(problem, plan, gradient)


def _quadratic_gradient(problem: GromovProblem, plan: Any) -> Array:
    left, right = problem.left, problem.right
    p, q = (namespace(plan).sum(plan, axis=k) for k in (1, 0))
    at = np.flatnonzero(np.diff(plan.indptr)) if sparse.issparse(plan) else EVERYTHING
    sides = [(left, right)] + [(left.T, right.T)] * (not (left.is_symmetric and right.is_symmetric))
    weight = 2 * problem.alpha / len(sides)
    terms = []
    for one, other in sides:
        terms.append(one.before(other.after(plan[at, :] * (-2 * weight)), at))
        terms[-1] += weight * one.squares_times(p)[:, None]
        terms[-1] += weight * other.squares_times(q)
    return sum(terms[1:], terms[0])


@dataclass
class LowRank:
    """Between two clouds with fixed marginals, only the plan's moments `F.T @ P @ F` matter.

    The gradient is then a squared Euclidean cost again, and the cost is concave, so steps are always whole.
    """

    problem: GromovProblem
    left: Factored
    right: Factored
    moments: Array
    plan: Any = None  # if it is sparse

    @cached_property
    def geometry(self) -> PointCloud:
        # The factors are whitened first, so that the points' coordinates are as even as they can be.
        (x, x_root), (y, y_root) = (_whitened(side) for side in (self.left, self.right))
        core = (self.left.J @ self.moments @ self.right.J)[:-1, :-1]
        u, s, vt = np.linalg.svd(2 * x_root @ core @ y_root.T, full_matrices=False)
        return PointCloud(x @ u * np.sqrt(s), y @ vt.T * np.sqrt(s))

    @property
    def column_shift(self) -> Array:
        return np.einsum("ij,ij->i", self.geometry.Y, self.geometry.Y)

    @cached_property
    def cost(self) -> float:
        linear = self.problem.linear
        squares = linear.a @ self.left.squares_times(linear.a) + linear.b @ self.right.squares_times(linear.b)
        return squares - 2 * self._product(self.moments, self.moments)

    def _product(self, first: Array, second: Array) -> float:
        return float(np.vdot(self.left.J @ first @ self.right.J, second))

    def at(self, found: Transport) -> "LowRank":
        moments = self.left.F.T @ found.apply(self.right.F)
        # The last row and column depend on the marginals alone, whose error would otherwise blur the cost.
        linear = self.problem.linear
        moments[-1], moments[:, -1] = linear.b @ self.right.F, linear.a @ self.left.F
        return LowRank(self.problem, self.left, self.right, moments, None if found.epsilon else found.plan())

    def distance(self, other: "LowRank", epsilon: float) -> float:
        """Return about the L1 distance between entropic plans, by Pinsker's inequality."""
        change = other.moments - self.moments
        return float(np.sqrt(4 * abs(self._product(change, change)) / (epsilon * self.problem.total)))


def _whitened(side: Factored) -> tuple[Array, Array]:
    centred = side.F[:, :-1] - side.shares @ side.F[:, :-1]
    basis, root = np.linalg.qr(centred)
    return basis * np.sqrt(len(basis)), root / np.sqrt(len(basis))


Iterate = Dense | LowRank


def iterate_at(problem: GromovProblem, plan: Any) -> Iterate:
    """Begin at any plan, whose marginals need not be the right ones."""
    left, right = problem.left, problem.right
    is_plain = problem.is_balanced and problem.features is None
    if is_plain and current_device() is None and isinstance(left, Factored) and isinstance(right, Factored):
        return LowRank(problem, left, right, left.F.T @ (plan @ right.F))
    require_room("A gradient", plan.shape, 8, "A balanced problem between squared Euclidean clouds has none.")
    return dense_at(problem, plan)
