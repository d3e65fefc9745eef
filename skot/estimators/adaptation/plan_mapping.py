"""Mappings that rest on a discrete plan."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from skot._typing import Array, Metric
from skot._validation import check_magnitude
from skot.estimators.adaptation.domains import Domains
from skot.estimators.adaptation.labels import encode_both, feasible_weights
from skot.estimators.adaptation.propagation import Propagating, require_moved_mass
from skot.geometry import PointCloud, WithinClasses
from skot.geometry.base import Geometry
from skot.geometry.within_classes import UNLABELLED
from skot.solvers.dispatch import solve_path
from skot.solvers.extension import displacement_knots, entropic_map, interpolated_map
from skot.solvers.options import Options
from skot.solvers.problem import make_problem
from skot.solvers.transport import Transport


class PlanMapping(Propagating):
    """Sends each row to the mean of the targets that the plan gives it."""

    metric: Metric
    metric_params: dict[str, Any] | None
    tau: Any
    mass: float | None
    solver: str
    tol: float | None
    max_iter: int | None
    backend: str
    solver_params: dict[str, Any] | None

    def _options(self, reg: float, epsilon: float | None) -> Options:
        return Options(
            reg, epsilon, self.solver, self.tol, self.max_iter, self.solver_params, self.random_state
        )

    def _fit_along(self, domains: Domains, path: Sequence[Options], init: Transport | None) -> Iterator[None]:
        """Fit under each of the options in turn, pausing after each."""
        cloud = PointCloud(domains.X, domains.Y, self.metric, metric_params=self.metric_params).using(
            self.backend
        )
        geometry, a = self._restrict(cloud, domains)
        for transport in solve_path(
            make_problem(geometry, a, domains.b, self.tau, self.mass, self.backend), path, init
        ):
            self.transport_, self.n_iter_ = transport, transport.n_iter
            self.X_target_, self.target_weight_, self.source_weight_ = cloud.Y, domains.b, a
            self._cloud = cloud
            # Potentials alone cannot tell a new row's class, nor an exact plan's split of a row.
            self._knots = self._training_moves() if transport.epsilon == 0 or geometry is not cloud else None
            yield

    def _restrict(self, cloud: PointCloud, domains: Domains) -> tuple[Geometry, Array]:
        """Return the cost and the source weights that respect the labels."""
        if domains.y_target is None:
            return cloud, domains.a
        source, target = encode_both(domains.y, domains.y_target)
        if (target == UNLABELLED).all():
            return cloud, domains.a
        balanced = self.tau is None and self.mass is None
        a = feasible_weights(domains.a, source, domains.b, target) if balanced else domains.a
        return WithinClasses(cloud, source, target), a

    def _training_moves(self) -> list[tuple[Array, Array]]:
        X, Y, transport = self._cloud.X, self._cloud.Y, self.transport_
        require_moved_mass(transport)
        return [
            displacement_knots(X, transport.marginals[0], transport.apply(Y.astype(np.float64))),
            displacement_knots(Y, transport.marginals[1], transport.apply_transpose(X.astype(np.float64))),
        ]

    def _move(self, rows: Array, inverse: bool) -> Array:
        cloud, transport = self._cloud, self.transport_
        if self._knots is not None:
            return interpolated_map(rows, *self._knots[inverse], cloud.backend)
        check_magnitude(rows, "X")
        if inverse:
            return entropic_map(
                cloud.T.between(rows, cloud.X), transport.f, self.source_weight_, transport.epsilon
            )
        return entropic_map(cloud.between(rows, cloud.Y), transport.g, self.target_weight_, transport.epsilon)
