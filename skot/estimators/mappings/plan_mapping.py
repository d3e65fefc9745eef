"""Mappings that rest on a discrete plan."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from skot._typing import Array, ArrayLike, Metric
from skot._validation import check_magnitude, check_times, generator
from skot.backends import Formula
from skot.estimators.common.array_api import returns_arrays
from skot.estimators.common.domains import Domains, read_rows
from skot.estimators.mappings.penalties import Structure, check_structure_parameters
from skot.estimators.mappings.propagation import Propagating, require_moved_mass
from skot.geometry import PointCloud, WithinClasses
from skot.geometry.base import Geometry, fold_weights
from skot.geometry.on_device import average
from skot.geometry.sphere import along_great_circles
from skot.geometry.within_classes import UNLABELLED
from skot.measures.labels import encode_both, feasible_weights
from skot.solvers.dynamic.bridges import brownian_bridges, draw_targets
from skot.solvers.linear.dispatch import solve_path
from skot.solvers.linear.extension import (
    displacement_knots,
    interpolate,
    interpolated_map,
    mean_images,
    monotone_map,
)
from skot.solvers.linear.options import Options
from skot.solvers.linear.penalised.descent import Descent, require_room_for_descent
from skot.solvers.linear.problem import make_problem
from skot.solvers.linear.transport import Transport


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
    laplacian_reg: float
    outer_tol: float
    max_outer_iter: int
    _knots: Any
    _corrections: Any = None

    @property
    def _follows_plan(self) -> bool:
        """Whether rows go to the means of their targets, with no correction."""
        return True

    def _options(self, reg: float, epsilon: float | None) -> Options:
        check_structure_parameters(self)
        return Options(
            reg, epsilon, self.solver, self.tol, self.max_iter, self.solver_params, self.random_state
        )

    def _fit_along(
        self,
        domains: Domains,
        path: Sequence[Options],
        class_regs: Sequence[Sequence[float]],
        init: Transport | None,
    ) -> Iterator[None]:
        """Fit under each of the options, with each of its class regs in turn, pausing after each fit."""
        cloud = PointCloud(domains.X, domains.Y, self.metric, metric_params=self.metric_params).using(
            self.backend
        )
        if self.laplacian_reg or np.any(class_regs):
            require_room_for_descent(cloud.sizes)
        geometry, a = self._restrict(cloud, domains)
        problem = make_problem(geometry, a, domains.b, self.tau, self.mass, self.backend)
        structure = Structure(self, domains, problem, cloud)
        self._cloud, self.X_target_, self.target_weight_, self.source_weight_ = cloud, cloud.Y, domains.b, a
        for options, strengths, plain in zip(path, class_regs, solve_path(problem, path, init), strict=True):
            for class_reg in strengths:
                transport = plain
                if penalties := structure.penalties(class_reg):
                    transport = Descent(
                        problem, penalties, options, self.outer_tol, self.max_outer_iter
                    ).solve(plain)
                self.transport_, self.n_iter_, self._knots, self._corrections = (
                    transport,
                    transport.n_iter,
                    None,
                    None,
                )
                # Potentials alone cannot tell a new row's class, nor an exact plan's split of a row.
                if transport is not plain and plain.epsilon > 0:
                    self._corrections = [self._correct(plain, inverse) for inverse in (False, True)]
                elif transport.epsilon == 0 or geometry is not cloud:
                    self._knots = [displacement_knots(*self._moments(inverse)) for inverse in (False, True)]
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

    def _moments(self, inverse: bool) -> tuple[Array, Array, Array]:
        """Return one side's training rows, the mass that each sends, and that mass times its mean image."""
        X, Y, transport = self._as_vectors(self._cloud.X), self._as_vectors(self._cloud.Y), self.transport_
        require_moved_mass(transport)
        if inverse:
            return Y, transport.marginals[1], transport.apply_transpose(X.astype(np.float64))
        return X, transport.marginals[0], transport.apply(Y.astype(np.float64))

    def _correct(self, plain: Transport, inverse: bool) -> tuple[Array, Array, Array]:
        """Return the potential without penalties, and by how much its map misses the training images."""
        potential, (knots, images, _) = plain.f if inverse else plain.g, mean_images(*self._moments(inverse))
        rows = self._as_rows(knots, self._cloud.X)
        return potential, knots, images - self._entropic(rows, potential, inverse)

    def _entropic(self, rows: Array, potential: Array, inverse: bool) -> Array:
        """Send each row to the mean of the targets under its kernel row (book, Remark 4.11)."""
        check_magnitude(rows, "X")
        cloud, masses = (
            (self._cloud.T, self.source_weight_) if inverse else (self._cloud, self.target_weight_)
        )
        epsilon = self.transport_.epsilon
        h = fold_weights(potential, masses, epsilon)
        return average(cloud.between(rows, cloud.Y), h, epsilon, self._as_vectors(cloud.Y))

    def _move(self, rows: Array, inverse: bool) -> Array:
        return self._as_rows(self._images(rows, inverse), self._cloud.X if inverse else self._cloud.Y)

    def _images(self, rows: Array, inverse: bool) -> Array:
        """Return them as vectors."""
        backend = self._cloud.backend
        if self._knots is not None:
            knots, displacements = self._knots[inverse]
            if rows.shape[1] == 1 and self.transport_.epsilon == 0:
                return monotone_map(rows, knots, displacements)
            return interpolated_map(self._as_vectors(rows), knots, displacements, backend)
        if self._corrections is None:
            return self._entropic(rows, self.transport_.f if inverse else self.transport_.g, inverse)
        potential, knots, misses = self._corrections[inverse]
        correction = interpolate(self._as_vectors(rows), knots, misses, backend)
        return self._entropic(rows, potential, inverse) + correction

    @returns_arrays
    def sample_paths(self, X: ArrayLike, times: ArrayLike, random_state: Any = None) -> Array:
        """Draw a path of the Schrödinger bridge from each source-like row.

        A path ends at a target row, drawn as the plan would send it, and wanders there as a Brownian bridge
        of variance `t (1 - t) epsilon / 2`. The positions at one time are a sample of the entropic
        interpolation, and their expectation is `interpolate`. At `reg=0`, and under `debias` or `cautious`,
        the paths are straight.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        times : float or array-like of shape (n_times,)
            From 0 to 1.
        random_state : int, RandomState or None, default=None

        Returns
        -------
        ndarray of shape (n_times, n_samples, n_features), or the shape of X for a single time
        """
        transport, rng = self._fitted_transport(), generator(random_state)
        rows, moments, epsilon = read_rows(self, X, reset=False), check_times(times), transport.epsilon
        epsilon *= self._follows_plan
        if epsilon and (self._knots or self._corrections or self._cloud.formula != Formula.SQEUCLIDEAN):
            raise ValueError(
                "A bridge needs metric='sqeuclidean', and no y_target, class_reg or laplacian_reg."
            )
        if epsilon:
            check_magnitude(rows, "X")
            h = fold_weights(transport.g, self.target_weight_, epsilon)
            ends = draw_targets(self._cloud.between(rows, self._cloud.Y), h, epsilon, rng)
        else:
            ends = self._apply(rows)
        if self._on_sphere:
            paths = np.array([along_great_circles(rows, ends, t) for t in moments.ravel()])
        else:
            paths = brownian_bridges(rows, ends, moments.ravel(), epsilon, rng)
        return paths.reshape(*moments.shape, *rows.shape).astype(rows.dtype, copy=False)
