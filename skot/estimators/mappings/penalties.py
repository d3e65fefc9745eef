"""From a barycentric mapping's parameters and labels to the penalties and constraints on its plan."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skot._typing import Array
from skot._validation import check_count, check_number, check_option
from skot.estimators.common.domains import Domains
from skot.geometry import PointCloud, WithinClasses
from skot.geometry.base import Geometry
from skot.geometry.reg_unit import points_spread, reg_unit
from skot.geometry.within_classes import UNLABELLED
from skot.measures.labels import class_codes, encode, encode_both, feasible_weights, indicators
from skot.solvers.linear.penalised.penalties import GroupLasso, LpL1, Penalty, Quadratic, neighbour_laplacian
from skot.solvers.linear.problem import Problem


def check_penalty_parameters(mapping: Any) -> None:
    check_option(mapping.class_penalty, "class_penalty", ("lpl1", "group_lasso"))
    check_option(mapping.laplacian_type, "laplacian_type", ("position", "displacement"))
    check_number(mapping.laplacian_reg, "laplacian_reg")
    check_number(mapping.outer_tol, "outer_tol", positive=True)
    check_count(mapping.n_neighbors, "n_neighbors")
    check_count(mapping.max_outer_iter, "max_outer_iter")


@dataclass
class Penalties:
    mapping: Any
    domains: Domains
    problem: Problem
    cloud: PointCloud

    def at(self, class_reg: float) -> list[Penalty]:
        return [*([self._on_classes(class_reg)] if class_reg else []), *self._on_neighbours]

    @cached_property
    def _spread(self) -> float:
        return reg_unit(self.cloud, self.problem.a, self.problem.b)

    def _on_classes(self, class_reg: float) -> Penalty:
        if self.domains.y is None or (codes := encode(self.domains.y, "y", {})).max() < 0:
            raise ValueError("class_reg needs the source's classes: pass y to fit.")
        strength = class_reg * self._spread
        a = self.problem.a
        if self.mapping.class_penalty == "lpl1":
            return LpL1(strength, indicators(codes), a, self.problem.b)
        return GroupLasso(strength, indicators(codes), a)

    @cached_property
    def _on_neighbours(self) -> list[Penalty]:
        if not self.mapping.laplacian_reg:
            return []
        a, b, count = self.problem.a, self.problem.b, self.mapping.n_neighbors
        X = self.cloud.X - a @ self.cloud.X.astype(np.float64)
        Y = self.cloud.Y - b @ self.cloud.Y.astype(np.float64)
        # Squared distances are brought to the units of the cost, and each domain counts half.
        strength = self.mapping.laplacian_reg * self._spread / (points_spread(X, Y, a, b) or np.inf) / 2
        moves = self.mapping.laplacian_type == "displacement"
        on_source = neighbour_laplacian(X, a, count, class_codes(self.domains.y))
        on_target = neighbour_laplacian(Y, b, count, None)
        forward = Quadratic(strength, on_source, a, X if moves else 0.0, Y)
        return [forward, Quadratic(strength, on_target, b, Y if moves else 0.0, X, transposed=True)]


def within_classes(cloud: PointCloud, domains: Domains, is_balanced: bool) -> tuple[Geometry, Array]:
    """Return the cost and the source weights that respect the target's known labels."""
    if domains.y_target is None:
        return cloud, domains.a
    source, target = encode_both(domains.y, domains.y_target)
    if (target == UNLABELLED).all():
        return cloud, domains.a
    a = feasible_weights(domains.a, source, domains.b, target) if is_balanced else domains.a
    return WithinClasses(cloud, source, target), a
