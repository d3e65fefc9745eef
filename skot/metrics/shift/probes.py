"""Two quick models of the source, one curved and one linear, whose answers on the target are evidence."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

from skot._typing import Array
from skot.metrics.shift.space import squared_distances

# The kernel falls by this many e-folds over the mean squared distance.
_DECAY = 1.5
_KERNEL_RIDGE = 0.3
_COVARIANCE_RIDGE = 0.5  # in mean variances
_FOLDS = 3


class KernelRidge:
    """Ridge regression under a Gaussian kernel, with its leave-one-out predictions in closed form."""

    def __init__(self, points: Array) -> None:
        distances = squared_distances(points, points)
        self.points = points
        self.gamma = _DECAY / (distances.mean() or 1.0)
        # The transpose is in LAPACK's order, so nothing is copied.
        system = self.kernel(distances).T
        del distances
        np.fill_diagonal(system, 1 + _KERNEL_RIDGE)
        factor = lapack.dpotrf(system, lower=True, overwrite_a=True)[0]
        lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        self.inverse = lower + lower.T
        np.fill_diagonal(self.inverse, np.diag(lower))

    @cached_property
    def gram(self) -> Array:
        return self.kernel(squared_distances(self.points, self.points))

    def kernel(self, distances: Array) -> Array:
        # The cap spares the exponential its slow subnormal range.
        exponents = -self.gamma * distances
        return np.exp(np.maximum(exponents, -50, out=exponents), out=exponents)

    def held_out(self, values: Array) -> Array:
        """Predict each row of values, which must be centred, from the others."""
        return values - self.inverse @ values / np.diag(self.inverse)[:, None]

    def predict(self, values: Array, points: Array) -> tuple[Array, Array]:
        """Also return the Gaussian process's variance at each point, which is 1 far from the others."""
        kernel = self.kernel(squared_distances(points, self.points))
        smoother = kernel @ self.inverse
        return smoother @ values, 1 - np.sum(smoother * kernel, axis=1)


class Probes:
    """Kernel ridge and linear discriminant classifiers, which give log-likelihoods of the classes.

    Each is scaled by the temperature that suits its held-out predictions on the source.
    """

    def __init__(self, points: Array, indicators: Array) -> None:
        priors = indicators.mean(axis=0)
        self.ridge = KernelRidge(points)
        folds = np.arange(len(points)) % _FOLDS
        linear = np.zeros(indicators.shape)
        for fold in np.unique(folds):
            # A class of one row needs a mean in every fold.
            slopes, offsets = _discriminants(points, indicators * np.where(folds == fold, 1e-9, 1)[:, None])
            linear[folds == fold] = points[folds == fold] @ slopes + offsets
        curved = self.ridge.held_out(indicators - priors)
        curved_scale, linear_scale = (_inverse_temperature(one, indicators) for one in (curved, linear))
        self.held_out = curved_scale * curved, linear_scale * linear
        self._coefficients = curved_scale * self.ridge.inverse @ (indicators - priors)
        self._slopes, self._offsets = (linear_scale * part for part in _discriminants(points, indicators))

    def log_likelihoods(self, points: Array, kernel: Array) -> tuple[Array, Array]:
        """`kernel` is the one between these points and the source's."""
        return kernel @ self._coefficients, points @ self._slopes + self._offsets


def _discriminants(points: Array, memberships: Array) -> tuple[Array, Array]:
    means = memberships.T @ points / memberships.sum(axis=0)[:, None]
    residuals = points - means[memberships.argmax(axis=1)]
    covariance = residuals.T * memberships.sum(axis=1) @ residuals / memberships.sum()
    ridge = _COVARIANCE_RIDGE * np.mean(np.diag(covariance)) + 1e-3 * points.var(axis=0).mean()
    slopes = np.linalg.solve(covariance + (ridge or 1.0) * np.eye(len(covariance)), means.T)
    return slopes, -np.sum(means.T * slopes, axis=0) / 2


def _inverse_temperature(scores: Array, indicators: Array) -> float:
    log_priors = np.log(indicators.mean(axis=0))

    def loss(exponent: float) -> float:
        logs = log_softmax(np.exp(exponent) * scores + log_priors, axis=1)
        # The small slope stops at a finite scale where the classes are separable.
        return float(1e-3 * exponent - np.sum(indicators * logs) / len(scores))

    return float(np.exp(minimize_scalar(loss, bounds=(-5, 4), options={"xatol": 1e-3}).x))
