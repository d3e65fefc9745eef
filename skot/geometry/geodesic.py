"""Distances along graphs."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path
from sklearn.neighbors import NearestNeighbors

from skot._memory import require_room
from skot._typing import Array
from skot._validation import check_count, check_option


def path_lengths(lengths: Any, gap: float, directed: bool = True) -> Array:
    """Return the shortest paths. Where there is none, give the longest of them plus `gap`."""
    require_room("A table of paths", lengths.shape, 16, "Use fewer nodes; solve_graph needs no table.")
    paths = shortest_path(lengths, directed=directed)
    paths[paths == np.inf] = paths.max(where=paths < np.inf, initial=0) + gap
    return paths


def geodesic_distances(
    points: Array, n_neighbors: int, metric: Any = "euclidean", mode: str = "distance"
) -> Array:
    """Return the shortest paths that step between neighbours, as lengths or as counts of steps."""
    check_option(mode, "metric_params['mode']", ("distance", "connectivity"))
    k = min(check_count(n_neighbors, "n_neighbors"), len(points) - 1)
    if not k:
        return np.zeros((1, 1))
    # A stored zero is an edge, so equal rows stay at distance 0.
    graph = NearestNeighbors(n_neighbors=k, metric=metric).fit(points).kneighbors_graph(mode=mode)
    return path_lengths(graph, gap=0.0, directed=False)
