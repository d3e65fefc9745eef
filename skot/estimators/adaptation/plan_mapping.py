"""Mappings that rest on a discrete plan."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skot._typing import Array, ArrayLike, Metric
from skot._validation import as_floats, check_finite, check_magnitude
from skot.estimators.adaptation.base import Mapping
from skot.estimators.adaptation.domains import Domains, read_labels
from skot.estimators.adaptation.labels import encode, encode_both, feasible_weights
from skot.geometry import PointCloud, WithinClasses
from skot.geometry.base import Geometry
from skot.geometry.within_classes import UNLABELLED
from skot.solvers.dispatch import solve_path
from skot.solvers.extension import displacement_knots, entropic_map, interpolated_map
from skot.solvers.options import Options
from skot.solvers.problem import make_problem
from skot.solvers.transport import Transport


class PlanMapping(Mapping):
    """Sends each row to the mean of the targets that the plan gives it."""

    metric: Metric
    metric_params: dict[str, Any] | None
    tau: Any
    mass: float | None
    backend: str
    transport_: Any

    def _become_identity(self) -> None:
        # scikit-learn expects every fit to count at least one iteration.
        self.n_iter_ = 1
        self.transport_ = self.X_target_ = self.target_weight_ = None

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
        if not transport.marginals[0].any():
            raise ValueError("No mass moves, because moving costs far more than tau. Raise tau.")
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

    def propagate(self, values: ArrayLike) -> Array:
        """Carry numbers from the training source rows to the target rows.

        Parameters
        ----------
        values : array-like of shape (n_samples,) or (n_samples, k)
            Such as a regression's responses, or class indicators.

        Returns
        -------
        ndarray of shape (n_targets,) or (n_targets, k)
            Each target row's mean of the values that it receives. A row that receives no mass takes
            the mean over all that moves.
        """
        transport = self._fitted_transport()
        values = as_floats(values, "values").astype(np.float64)
        if values.ndim not in (1, 2) or len(values) != len(transport.f):
            raise ValueError(f"values has shape {values.shape}, but the source had {len(transport.f)} rows.")
        check_finite(values, "values")
        sums = transport.apply_transpose(values).T
        received = transport.marginals[1]
        means = np.ones_like(sums) * sums.sum(axis=-1, keepdims=True) / received.sum()
        return np.divide(sums, received, out=means, where=received > 0).T

    def propagate_labels(self, y: ArrayLike) -> Array:
        """Give each target row the class from which it receives the most mass.

        Parameters
        ----------
        y : array-like of shape (n_samples,)
            Labels of the training source rows, of any type; None or NaN where unknown.

        Returns
        -------
        ndarray of shape (n_targets,)
        """
        labels = read_labels(y, "y", len(self._fitted_transport().f))
        codes = encode(labels, "y", {}) if labels is not None else np.array([UNLABELLED])
        if labels is None or codes.max() == UNLABELLED:
            raise ValueError("y holds no label.")
        indicators = codes[:, None] == np.arange(codes.max() + 1)
        return labels.ravel()[indicators.argmax(axis=0)][self.propagate(indicators).argmax(axis=1)]

    def _fitted_transport(self) -> Transport:
        check_is_fitted(self)
        if self.transport_ is None:
            raise ValueError("There is nothing to propagate to: fit was given no X_target.")
        return self.transport_
