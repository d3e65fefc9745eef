"""Sites that suit the data: k-means, plain or with clusters of set sizes."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.cluster import kmeans_plusplus

from skot._progress import steps
from skot._typing import Array
from skot.geometry import PointCloud
from skot.measures.distinct import merge_equal_rows
from skot.solvers.linear.exact.aggregation import solve_by_aggregation
from skot.solvers.linear.problem import Problem
from skot.solvers.semidiscrete.partition import assign
from skot.solvers.semidiscrete.ties import round_to_assignment, separating_potentials, untied_potentials

_PLAIN_STEPS = 10  # of Lloyd's algorithm; the sites need only be rough
_MIN_KEPT_ROWS, _KEPT_ROWS_PER_SITE = 20_000, 16
# k-means++ takes time quadratic in the number of sites.
_MAX_CAREFUL_SITES = 512


class Clustering(NamedTuple):
    centres: Array
    labels: Array
    potentials: Array
    inertia: float
    n_iter: int
    converged: bool
    n_strays: int


def choose_sites(points: Array, weights: Array, count: int, seed: int) -> Array:
    """Return the centres of a rough k-means of at least `count` points with positive weights.

    scikit-learn's `KMeans` compares every row with every centre. `assign` has a tree for many sites.
    """
    rng = np.random.default_rng(seed)
    kept = max(_MIN_KEPT_ROWS, _KEPT_ROWS_PER_SITE * count)
    if len(points) > kept:
        chosen = rng.choice(len(points), kept, replace=False)
        points, weights = points[chosen], weights[chosen]
    if count <= _MAX_CAREFUL_SITES:
        centred = points - points.mean(axis=0)
        scaled = centred / (np.abs(centred).max() or 1)
        first = kmeans_plusplus(scaled, count, sample_weight=weights, random_state=seed)[1]
    else:
        first = rng.choice(len(points), count, replace=False, p=weights / weights.sum())
    sites = points[first]
    for _ in range(_PLAIN_STEPS):
        sites = _centroids(points, weights, assign(points, sites, np.zeros(count)), sites)
    return sites


def _centroids(points: Array, weights: Array, labels: Array, sites: Array) -> Array:
    """Move each site to the mean of its points, if it has any."""
    members = sparse.csc_array((weights, labels, np.arange(len(labels) + 1)), shape=(len(sites), len(labels)))
    masses = members.sum(axis=1)[:, None]
    return np.divide(members @ points, masses, out=sites.copy(), where=masses > 0)


def whole_sizes(shares: Array, total: int) -> Array:
    """Round shares of the total down, and give what is left to the largest remainders."""
    exact = shares * total
    sizes = np.floor(exact + 1e-9).astype(np.int64)
    sizes[np.argsort(sizes - exact, kind="stable")[: total - sizes.sum()]] += 1
    return sizes


def match_sizes(points: Array, centres: Array, sizes: Array) -> Array:
    """Reorder the centres so that those nearest to the most points get the largest sizes."""
    counts = np.bincount(assign(points, centres, np.zeros(len(centres))), minlength=len(centres))
    return centres[np.argsort(counts, kind="stable")][np.argsort(np.argsort(sizes, kind="stable"))]


def balanced_lloyd(points: Array, centres: Array, sizes: Array, max_iter: int, tol: float) -> Clustering:
    """Alternate exact transport to the centres with moving them, until the inertia falls by under `tol`."""
    a = np.full(len(points), 1 / len(points))
    cloud = PointCloud(points, centres)
    guess = None
    inertia = np.inf
    n_iter = 0
    for _ in steps(range(max_iter), "Lloyd steps", max_iter):
        cloud = cloud.between(points, centres)
        solution = solve_by_aggregation(Problem(cloud, a, sizes / len(points)), 1e-9, guess)
        previous = inertia
        labels = round_to_assignment(*solution.entries, a)
        n_iter = n_iter + 1
        inertia = float(cloud.pair_costs(np.arange(len(a)), labels).sum())
        centres = _centroids(points, a, labels, centres)
        # With these potentials, each new centroid has the power that it had under its old site.
        guess = solution.g - np.sum((centres - cloud.Y) ** 2, axis=1)
        if converged := previous - inertia <= tol * inertia or (centres == cloud.Y).all():
            break
    potentials, n_strays = _cells_for(cloud, solution.g, labels)
    return Clustering(cloud.Y, labels, potentials, inertia, n_iter, bool(converged), n_strays)


def _cells_for(cloud: PointCloud, g: Array, labels: Array) -> tuple[Array, int]:
    """Return potentials whose cells hold the rows as labelled, and how many they miss but for equal rows."""
    untied = untied_potentials(cloud, g, labels)
    if not (strays := assign(cloud.X, cloud.Y, untied) != labels).any():
        return untied, 0
    places = merge_equal_rows(cloud.X, np.ones(len(labels)))[2]
    if len(np.unique(places * len(g) + labels)) > places.max() + 1:  # No cells can part equal rows.
        return untied, 0
    for potentials in separating_potentials(cloud, labels):
        if np.array_equal(assign(cloud.X, cloud.Y, potentials), labels):
            return potentials, 0
    return untied, int(strays.sum())
