"""Barycentric coordinates, and dictionaries of atoms whose barycenters approach a collection."""

import numpy as np
from scipy.optimize import nnls

from skot._progress import steps
from skot._typing import Array
from skot.measures.collection import Collection
from skot.solvers.linear.displacements import mean_displacements

# Archetypes are sought in this many leading directions, beyond one for each.
_SPARE_DIRECTIONS = 30


def min_norm_weights(vectors: Array) -> Array:
    """Return the weights, at least 0 and summing to 1, whose mean of the rows is shortest."""
    columns = vectors.T / (np.linalg.norm(vectors, axis=1).max() or 1.0)
    if len(columns) > len(vectors):
        columns = np.linalg.qr(columns, mode="r")
    # The best non-negative solution of this system is a multiple of the answer.
    system = np.vstack([columns, np.ones(len(vectors))])
    wanted = np.append(np.zeros(len(columns)), 1)
    weights = nnls(system, wanted, maxiter=30 * len(vectors))[0]
    return weights / weights.sum()


def barycentric_coordinates(X: Collection, atoms: Collection, run: slice) -> Array:
    """Weigh the atoms so that the displacements to them cancel best, as they do on their barycenter.

    This is the criterion of Werenski, Jiang, Tasissa, Aeron and Murphy (2022).
    """
    codes = []
    for i in range(run.start, run.stop):
        weights = X.weights_of(i)
        displacements = mean_displacements(X.points_of(i), weights, atoms, np.arange(len(atoms)))
        codes.append(min_norm_weights((np.sqrt(weights)[:, None] * displacements).reshape(len(atoms), -1)))
    return np.array(codes)


def archetypes(vectors: Array, count: int, tol: float, max_iter: int) -> tuple[Array, int, bool]:
    """Find mixtures of the rows whose own mixtures best rebuild the rows (Cutler and Breiman, 1994).

    Returns their weights as (count, n_rows), the iterations, and whether the error had stopped falling.
    """
    left, lengths, _ = np.linalg.svd(vectors - vectors.mean(axis=0), full_matrices=False)
    rows = (left * lengths)[:, : count + _SPARE_DIRECTIONS]
    mixtures = np.zeros((count, len(rows)))
    error = np.inf
    mixtures[np.arange(count), _extreme_rows(rows, count)] = 1
    for n_iter in steps(range(1, max_iter + 1), "iterations", max_iter):
        atoms = mixtures @ rows
        codes = np.array([min_norm_weights(atoms - row) for row in rows])
        residuals = rows - codes @ atoms
        previous = error
        error = np.sum(residuals**2)
        if previous - error <= tol * np.sum(rows**2):
            return mixtures, n_iter, True
        for k in np.flatnonzero(codes.any(axis=0)):
            uses = codes[:, k]
            mixtures[k] = min_norm_weights(rows - (atoms[k] + uses @ residuals / (uses @ uses)))
            residuals -= np.outer(uses, mixtures[k] @ rows - atoms[k])
    return mixtures, max_iter, False


def _extreme_rows(rows: Array, count: int) -> list[int]:
    """Start from the row furthest from the mean, and add the one furthest from the hull of those chosen."""
    chosen = [int(np.linalg.norm(rows, axis=1).argmax())]
    while len(chosen) < count:
        gaps = [np.linalg.norm(min_norm_weights(rows[chosen] - row) @ rows[chosen] - row) for row in rows]
        chosen.append(int(np.argmax(gaps)))
    return chosen
