"""Sites that suit the data: a rough k-means, and the centres of given clusters under any metric."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.cluster import kmeans_plusplus

from skot._typing import Array
from skot.backends import Formula
from skot.geometry import PointCloud
from skot.geometry.metrics import formula_of, unit_rows
from skot.geometry.sphere import to_places, to_vectors
from skot.solvers.semidiscrete.partition import SiteCost, assign

_PLAIN_STEPS = 10  # of Lloyd's algorithm; the sites need only be rough
_MIN_KEPT_ROWS, _KEPT_ROWS_PER_SITE = 20_000, 16
# k-means++ takes time quadratic in the number of sites.
_MAX_CAREFUL_SITES = 512
_WEISZFELD_STEPS = 4
_LEAST_DISTANCE = 1e-6  # as a share of the mean; a centre on a row could else never leave it
_N_MEDOIDS = 8  # rows that are tried as a cluster's centre


def choose_sites(points: Array, weights: Array, count: int, seed: int, cost: SiteCost) -> Array:
    """Return the centres of a rough k-means of points with positive weights."""
    if cost.metric == "haversine":
        return to_places(_rough_means(to_vectors(points), weights, count, seed), points)
    if cost.metric == "cosine":
        return _rough_means(unit_rows(points), weights, count, seed)
    # Another metric may make nothing of a mean, as Hamming's does not. Its sites are the seeding rows.
    n_steps = 0 if formula_of(cost.metric, cost.params or {}) is None else _PLAIN_STEPS
    return _rough_means(points, weights, count, seed, n_steps)


def _rough_means(points: Array, weights: Array, count: int, seed: int, n_steps: int = _PLAIN_STEPS) -> Array:
    """scikit-learn's `KMeans` compares every row with every centre. `assign` has a tree for many sites."""
    if len(points) < count:
        return points[np.arange(count) % len(points)]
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
    for _ in range(n_steps):
        layout = weights, assign(points, sites, np.zeros(count)), np.arange(len(points) + 1)
        sites = _means(sparse.csc_array(layout, shape=(count, len(points))), points, sites)
    return sites


def _means(members: Any, points: Array, sites: Array) -> Array:
    """Move each site to the mean of its points, if it has any."""
    masses = members.sum(axis=1)[:, None]
    return np.divide(members @ points, masses, out=sites.copy(), where=masses > 0)


def better_centres(cloud: PointCloud, members: Any) -> Array:
    """Return centres that serve their points at no more cost. `members` is the plan, transposed, in CSR."""
    if cloud.formula == Formula.SQEUCLIDEAN:
        return _means(members, cloud.X, cloud.Y)
    if cloud.formula == Formula.COSINE:
        directions = unit_rows(members @ unit_rows(cloud.X))
        return np.where(directions.any(axis=1, keepdims=True), directions, cloud.Y)
    if cloud.formula == Formula.EUCLIDEAN or cloud.metric == "haversine":
        return _towards_medians(cloud, members.tocoo())
    runs = map(slice, members.indptr[:-1], members.indptr[1:])
    clusters = ((cloud.X[members.indices[run]], members.data[run]) for run in runs)
    return np.array(
        [_best_candidate(cloud, *one, centre) for one, centre in zip(clusters, cloud.Y, strict=True)]
    )


def _towards_medians(cloud: PointCloud, members: Any) -> Array:
    """Take Weiszfeld's steps, each a mean in which points count inversely to their distance."""
    is_on_sphere = cloud.metric == "haversine"
    vectors = to_vectors(cloud.X) if is_on_sphere else cloud.X
    centres = cloud.Y
    distances = cloud.pair_costs(members.col, members.row)
    for _ in range(_WEISZFELD_STEPS):
        lengths = np.sin(distances) if is_on_sphere else distances
        lengths = np.maximum(lengths / (lengths.mean() or 1.0), _LEAST_DISTANCE)
        pulls = sparse.coo_array((members.data / lengths, members.coords), members.shape)
        moved = to_places(pulls @ vectors, cloud.X) if is_on_sphere else _means(pulls, vectors, centres)
        reached = cloud.between(cloud.X, moved).pair_costs(members.col, members.row)
        is_better = np.bincount(members.row, members.data * (reached - distances), len(centres)) < 0
        centres = np.where(is_better[:, None], moved, centres)
        distances = np.where(is_better[members.row], reached, distances)
    return centres


def _best_candidate(cloud: PointCloud, points: Array, weights: Array, centre: Array) -> Array:
    """Try the mean, the median of each column, and the points nearest to the centre."""
    if not len(points):
        return centre
    costs = cloud.between(points, centre[None]).matrix()[:, 0]
    median = np.quantile(points, 0.5, axis=0, weights=weights, method="inverted_cdf")
    mean = weights @ points / weights.sum()
    candidates = np.vstack([mean, median, points[np.argsort(costs, kind="stable")[:_N_MEDOIDS]]])
    totals = weights @ cloud.between(points, candidates).matrix()
    return candidates[totals.argmin()] if totals.min() < weights @ costs else centre
