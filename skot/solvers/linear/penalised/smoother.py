"""Ridge regression of displacements on the rows, linear or with a Gaussian kernel.

The ridge fit is linear in the displacements. Its least loss is therefore a quadratic penalty on the plan, and
plan and map are learned together by minimising that (Perrot, Courty, Flamary and Habrard, 2016).
"""

from typing import TypedDict

import numpy as np

from skot._typing import Array
from skot.geometry import PointCloud


class Ridge(TypedDict):
    centre: Array
    unit: float
    knots: Array | None  # of a kernel map
    coefficients: Array
    intercept: Array


def _features(points: Array, centre: Array, unit: float, knots: Array | None) -> Array:
    scaled = (points - centre) / unit
    return scaled if knots is None else np.exp(-PointCloud(scaled, knots).matrix())


def displacements_at(ridge: Ridge, points: Array) -> Array:
    features = _features(points, ridge["centre"], ridge["unit"], ridge["knots"])
    return features @ ridge["coefficients"] + ridge["intercept"]


class Smoother:
    """Minimises `Σ a_i |m(x_i) - D_i|² + alpha |m|²`, with a free intercept. No bandwidth means linear."""

    def __init__(self, points: Array, masses: Array, bandwidth: float | None, alpha: float) -> None:
        self.masses = masses
        self.centre = masses @ points
        self.roots = np.sqrt(masses)[:, None]
        radius = float(np.sqrt(masses @ np.sum((points - self.centre) ** 2, axis=1))) or 1.0
        self.unit = radius * (bandwidth or points.shape[1] ** -0.5)
        self.knots = None if bandwidth is None else (points - self.centre) / self.unit
        features = _features(points, self.centre, self.unit, self.knots)
        self.means = masses @ features
        weighted = self.roots * (features - self.means)
        if bandwidth is None:
            self.basis, singular, right = np.linalg.svd(weighted, full_matrices=False)
            powers = singular**2
            self.lift = right.T * singular
        else:
            powers, self.basis = np.linalg.eigh((weighted - (weighted @ masses)[:, None]) * self.roots.T)
            self.lift = self.roots * self.basis - np.outer(masses, self.roots.T @ self.basis)
        self.gains = 1 / (np.maximum(powers, 0) + alpha)
        self.kept = np.maximum(powers, 0) * self.gains

    def loss_form(self) -> Array:
        """Return the matrix whose quadratic form in the displacements is the least loss."""
        weighted = self.roots * self.basis
        return np.diag(self.masses) - np.outer(self.masses, self.masses) - weighted * self.kept @ weighted.T

    def fit(self, displacements: Array) -> Ridge:
        mean = self.masses @ displacements
        coefficients = self.lift * self.gains @ (self.basis.T @ (self.roots * (displacements - mean)))
        intercept = mean - self.means @ coefficients
        return Ridge(
            centre=self.centre,
            unit=self.unit,
            knots=self.knots,
            coefficients=coefficients,
            intercept=intercept,
        )
