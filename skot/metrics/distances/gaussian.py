"""Wasserstein distances between Gaussians (Peyré and Cuturi, 2019, Remark 2.31) and their mixtures."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture

from skot._labels import aligned_table, as_square
from skot._typing import Array, ArrayLike
from skot.backends.jobs import bounded_slices
from skot.measures.collection import Collection, stack_clouds
from skot.metrics.distances.base import Distance
from skot.metrics.distances.losses.call import call_loss
from skot.metrics.distances.wasserstein import Wasserstein
from skot.numerics.spectral import covariance_root
from skot.solvers.closed_form.gaussian import checked_root, fit_gaussian, root_gaps


def bures_distance(A: ArrayLike, B: ArrayLike) -> float:
    """Return `sqrt(tr(A + B - 2 (A^½ B A^½)^½))`: W2 between centred Gaussians with these covariances.

    Parameters
    ----------
    A, B : array-like of shape (d, d)
        Symmetric and positive semi-definite.

    Returns
    -------
    float

    Examples
    --------
    >>> from skot.metrics import bures_distance
    >>> bures_distance([[1, 0], [0, 1]], [[16, 0], [0, 25]])
    5.0
    """
    A, names = as_square(A, "A")
    B = aligned_table(as_square(B, "B")[0], names, names, "B", "A")
    first, second = checked_root(A, "A"), checked_root(B, "B")
    if first.shape != second.shape:
        raise ValueError(f"A and B must have the same shape; got {first.shape} and {second.shape}.")
    return float(np.sqrt(root_gaps(first, second)))


def gaussian_distance(
    X: ArrayLike, Y: ArrayLike, a: ArrayLike = None, b: ArrayLike = None, *, backend: str = "auto"
) -> Any:
    """Return W2 between the Gaussians with the samples' means and covariances: a lower bound on their W2.

    Parameters
    ----------
    X, Y, a, b
        Two samples and their weights, as in `wasserstein_distance`.
    backend : str, default="auto"
        As in `skot.solve`.

    Returns
    -------
    float, or array of shape (B,)
        For another library's arrays, an array of that library, through which gradients flow.

    Examples
    --------
    >>> from skot.metrics import gaussian_distance
    >>> round(gaussian_distance([-1, 1], [-1, 9]), 4)
    5.6569
    """
    return call_loss(GaussianFit, {}, backend, X, Y, a, b)


def gaussian_mixture_distance(X: Any, Y: Any) -> float:
    """Return W2 between two mixtures when each component may only move onto whole components.

    The ground cost is the squared W2 between Gaussians. The result is an upper bound on the mixtures' W2.

    Parameters
    ----------
    X, Y : GaussianMixture or BayesianGaussianMixture
        Fitted, with any number of components and any `covariance_type`.

    Returns
    -------
    float

    Examples
    --------
    >>> from sklearn.mixture import GaussianMixture
    >>> from skot.metrics import gaussian_mixture_distance
    >>> first, second = GaussianMixture().fit([[0], [2]]), GaussianMixture().fit([[3], [5]])
    >>> round(gaussian_mixture_distance(first, second), 6)
    3.0
    """
    distance = Mixture()
    first = distance.read([X], "X")
    return distance.of_pair(first, distance.read([Y], "Y", like=first))


@dataclass(frozen=True)
class GaussianFit(Distance):
    name = "gaussian"

    def summarise(self, X: Collection, samples: Array) -> Array:
        fits = (fit_gaussian(*X.cloud_of(i), 0.0) for i in samples)
        return np.array([np.append(fit.mean, fit.root) for fit in fits])

    def between(self, X: Collection, Y: Collection, rows: Array, columns: Array) -> Array:
        return np.sqrt(_squared_gaps(X.summaries, Y.summaries, rows, columns))


@dataclass(frozen=True)
class Mixture(Distance):
    """Reads each mixture as a cloud whose points are its components."""

    name = "gaussian_mixture"
    run_atoms = 2**9  # A tile's components are all compared with each other.

    def read(self, X: Any, name: str, support: Any = None, like: Any = None, **more: Any) -> Collection:
        if support is not None or not hasattr(X, "__len__") or not len(X):
            raise ValueError(f"{name} must be a list of fitted GaussianMixtures, which take no support.")
        clouds = [_components(mixture, f"Sample {i} of {name}") for i, mixture in enumerate(X)]
        width = clouds[0][0].shape[1] if like is None else like.dimension
        for i, (points, _) in enumerate(clouds):
            if points.shape[1] != width:
                found, wanted = math.isqrt(points.shape[1]), math.isqrt(width)
                raise ValueError(f"Sample {i} of {name} has dimension {found}, but the others have {wanted}.")
        return stack_clouds(clouds)

    def between(self, X: Collection, Y: Collection, rows: Array, columns: Array) -> Array:
        (in_x, i), (in_y, j) = (np.unique(side, return_inverse=True) for side in (rows, columns))
        X, Y = X.take(in_x), Y.take(in_y)
        all_pairs = X.atoms.repeat(len(Y.atoms)), np.tile(Y.atoms, len(X.atoms))
        table = _squared_gaps(X.points, Y.points, *all_pairs)
        X = replace(X, atoms=np.arange(len(X.atoms)), table=table.reshape(len(X.atoms), -1))
        Y = replace(Y, atoms=np.arange(len(Y.atoms)))
        return np.sqrt(Wasserstein("precomputed", p=1).between(X, Y, i, j))


def _squared_gaps(first: Array, second: Array, rows: Array, columns: Array) -> Array:
    """Compare Gaussians, each held in one row: its mean, then its covariance's square root."""
    d = math.isqrt(first.shape[1])
    out = np.empty(len(rows))
    for run in bounded_slices(len(rows), 8 * first.shape[1]):
        x, y = first[rows[run]], second[columns[run]]
        roots = x[:, d:].reshape(-1, d, d), y[:, d:].reshape(-1, d, d)
        out[run] = np.sum((x[:, :d] - y[:, :d]) ** 2, axis=1) + root_gaps(*roots)
    return out


def _components(mixture: Any, name: str) -> tuple[Array, Array]:
    if not (isinstance(mixture, GaussianMixture | BayesianGaussianMixture) and hasattr(mixture, "means_")):
        raise ValueError(f"{name} must be a fitted GaussianMixture; got {type(mixture).__name__}.")
    k, d = mixture.means_.shape
    covariances = np.asarray(mixture.covariances_, np.float64)
    if mixture.covariance_type in ("diag", "spherical"):
        covariances = covariances.reshape(k, -1, 1) * np.eye(d)
    roots = np.broadcast_to(covariance_root(covariances), (k, d, d))
    return np.hstack([mixture.means_, roots.reshape(k, -1)]), np.asarray(mixture.weights_, np.float64)
