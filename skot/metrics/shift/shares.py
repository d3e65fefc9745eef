"""Estimates of the target's class shares, each right under another kind of shift."""

import numpy as np
from scipy.optimize import nnls

from skot._typing import Array
from skot.metrics.shift.samples import Sample
from skot.numerics.spectral import covariance_root

# Shares that differ by less than this, in total variation, count as the same.
SAME_SHARES = 0.05
# Every estimate keeps this much of the source's shares, so that no class is ruled out.
_KEPT = 0.03
_COVARIANCE_RIDGE = 0.3  # in mean variances
# The chi-squared divergence between the two domains' shares that is expected beforehand.
_EXPECTED_CHANGE = 3.0
_LEAST_DRIFT = 0.02  # squared; the classes' means are never trusted to have stood still


def hedged(shares: Array, source: Sample) -> Array:
    return (1 - _KEPT) * shares + _KEPT * source.shares


def shares_from_means(source: Sample, points: Array, target_mean: Array, target_size: float) -> Array:
    """Split the shift of the mean between the shares and a drift of all rows.

    What no shares can explain tells how far rows drift in any one direction, and so how much of the rest to
    put down to drift too: an empirical Bayes estimate.
    """
    shares = source.shares
    centre = source.weights @ points
    means = _within_classes(source).T @ points
    residuals = points - means[source.classes]
    variances, axes = np.linalg.eigh(residuals.T * source.weights @ residuals)
    padded = variances + (_COVARIANCE_RIDGE * variances.mean() + 1e-3 * points.var(axis=0).mean() or 1.0)
    whitening = axes / np.sqrt(padded)
    offsets = ((means - centre) @ whitening).T
    shift = (target_mean - centre) @ whitening
    unexplained = shift - offsets @ _simplex_least_squares(offsets, shift)
    n_free = max(np.sum(variances / padded) - len(shares) + 1, 0) + 1
    drift = np.sqrt((unexplained @ unexplained + _LEAST_DRIFT) / n_free + 1 / target_size)
    prior = np.diag(np.sqrt(len(shares) / _EXPECTED_CHANGE / np.maximum(shares, 1e-6)))
    design = np.vstack([offsets / drift, prior])
    return hedged(_simplex_least_squares(design, np.concatenate([shift / drift, prior @ shares])), source)


class KernelMeanMatching:
    """Finds the shares under which the source's kernel mean is nearest to a target's (Zhang et al., 2013)."""

    def __init__(self, source: Sample, gram: Array) -> None:
        self._source = source
        self._within = _within_classes(source)
        self._root = covariance_root(self._within.T @ gram @ self._within + 1e-6 * np.eye(len(source.shares)))

    def shares(self, target_means: Array) -> Array:
        """`target_means` is the target's mean kernel with each source row."""
        found = _simplex_least_squares(self._root, np.linalg.solve(self._root, target_means @ self._within))
        return hedged(found, self._source)


def _within_classes(source: Sample) -> Array:
    return source.indicators * source.weights[:, None] / source.shares


def _simplex_least_squares(design: Array, values: Array) -> Array:
    """Minimise `|design @ p - values|` over shares p.

    On the simplex that is `|(design - values 1ᵀ) p|`, which is homogeneous: so any row that fixes the scale
    gives the exact answer, up to that scale.
    """
    gaps = design - values[:, None]
    system = np.vstack([gaps / (np.abs(gaps).max() or 1.0), np.ones(gaps.shape[1])])
    found = nnls(system, np.append(np.zeros(len(gaps)), 1), maxiter=100 * gaps.shape[1])[0]
    return found / found.sum()
