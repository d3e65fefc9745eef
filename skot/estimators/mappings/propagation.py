"""Mappings with a plan between their training rows, along which values can be carried."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skot._typing import Array, ArrayLike
from skot._validation import check_values
from skot.estimators.common.array_api import returns_arrays
from skot.estimators.common.domains import read_labels
from skot.estimators.mappings.base import Mapping
from skot.geometry.within_classes import UNLABELLED
from skot.measures.labels import encode
from skot.solvers.linear.transport import Transport


class Propagating(Mapping):
    transport_: Any

    def _become_identity(self) -> None:
        # scikit-learn expects every fit to count at least one iteration.
        self.n_iter_ = 1
        self.transport_ = self.X_target_ = self.target_weight_ = None

    @returns_arrays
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
        values = check_values(values, "values", len(transport.f)).astype(np.float64)
        sums = transport.apply_transpose(values).T
        received = transport.marginals[1]
        means = np.ones_like(sums) * sums.sum(axis=-1, keepdims=True) / received.sum()
        return np.divide(sums, received, out=means, where=received > 0).T

    @returns_arrays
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
            raise ValueError("There is no plan: fit was given no X_target.")
        return self.transport_


def require_moved_mass(transport: Transport) -> None:
    if not transport.marginals[0].any():
        raise ValueError("No mass moves, because moving costs far more than tau. Raise tau.")
