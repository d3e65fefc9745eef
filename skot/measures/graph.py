from typing import Any, Self

import numpy as np
from scipy import sparse

from skot._labels import aligned, as_square
from skot._storage import Versioned
from skot._typing import Array, ArrayLike
from skot._validation import as_floats, check_finite
from skot.geometry.geodesic import path_lengths


class Graph(Versioned):
    """A space known by its own distances: one sample of a collection, for `distance="gromov"`.

    Its values are checked where it is used, so that an error can name the sample.

    Parameters
    ----------
    structure : array-like of shape (n, n)
        The distances between the nodes, which need not be symmetric.
    features : array-like of shape (n, d) or (n,), default=None
        Compared by squared Euclidean distance, so one-hot encode categories.
    weights : array-like of shape (n,), default=None
        None is uniform. Metrics and estimators normalise them.

    Attributes
    ----------
    structure : ndarray of shape (n, n)
    features : ndarray of shape (n, d), or None
    weights : ndarray of shape (n,)

    Examples
    --------
    >>> from skot import Graph
    >>> Graph.from_adjacency([[0, 1, 0], [1, 0, 1], [0, 1, 0]]).structure
    array([[0., 1., 2.],
           [1., 0., 1.],
           [2., 1., 0.]])
    """

    def __init__(self, structure: ArrayLike, features: ArrayLike = None, weights: ArrayLike = None) -> None:
        structure, features, weights = _by_node(structure, features, weights, "structure")
        self.structure = np.array(as_floats(structure, "structure"), ndmin=1)
        given = None if features is None else np.array(as_floats(features, "features"))
        self.features = given[:, None] if given is not None and given.ndim == 1 else given
        uniform = np.ones(len(self.structure), self.structure.dtype) / len(self.structure)
        self.weights = uniform if weights is None else np.array(as_floats(weights, "weights"))

    @classmethod
    def from_adjacency(cls, A: Any, features: ArrayLike = None, weights: ArrayLike = None) -> Self:
        """Take the shortest paths along the entries of `A`, which are lengths; 0 is no edge.

        `A` is dense or sparse, and directed if it is not symmetric. Where there is no path, the distance is
        the longest of the others plus the longest edge.
        """
        A, features, weights = _by_node(A, features, weights, "A")
        lengths = A if sparse.issparse(A) else as_floats(A, "A")
        if lengths.ndim != 2 or not 0 < lengths.shape[0] == lengths.shape[1]:
            raise ValueError(f"A must be a square matrix; got shape {lengths.shape}.")
        edges = sparse.coo_array(sparse.csr_array(lengths, dtype=np.float64))
        kept = edges.data != 0
        paths = _paths(edges.data[kept], edges.row[kept], edges.col[kept], lengths.shape[0], "A")
        return cls(paths, features, weights)

    @classmethod
    def from_networkx(cls, graph: Any, features: Any = None, weight: str | None = "weight") -> Self:
        """Likewise for a NetworkX graph, whose edges have the length `weight`, or else 1.

        `features` is the name of a node attribute, a frame or a dict by node, or an array in their order.
        """
        if not len(graph):
            raise ValueError("graph has no nodes.")
        positions = {node: i for i, node in enumerate(graph)}
        shortest: dict[tuple[int, int], float] = {}
        for source, target, attributes in graph.to_directed(as_view=True).edges(data=True):
            edge = positions[source], positions[target]
            length = attributes.get(weight, 1)
            shortest[edge] = min(length, shortest.get(edge, np.inf))
        if isinstance(features, str):
            if lacking := [node for node in graph if features not in graph.nodes[node]]:
                raise ValueError(f"Node {lacking[0]!r} has no attribute {features!r}.")
            features = [graph.nodes[node][features] for node in graph]
        features = aligned(features, list(graph), "features", "the graph")
        rows, columns = np.array(list(shortest), np.int32).reshape(-1, 2).T
        lengths = as_floats(list(shortest.values()), "weight")
        return cls(_paths(lengths, rows, columns, len(graph), "graph"), features)

    def __repr__(self) -> str:
        return f"Graph({len(self.structure)} nodes, {'no' if self.features is None else 'with'} features)"


def _by_node(matrix: Any, features: Any, weights: Any, name: str) -> tuple[Any, Any, Any]:
    matrix, nodes = as_square(matrix, name)
    return matrix, aligned(features, nodes, "features", name), aligned(weights, nodes, "weights", name)


def _paths(lengths: Array, rows: Array, columns: Array, size: int, name: str) -> Array:
    check_finite(lengths, name)
    if (lengths < 0).any():
        raise ValueError(f"{name} has a negative edge length.")
    longest = lengths[rows != columns].max(initial=0)
    return path_lengths(sparse.csr_array((lengths, (rows, columns)), shape=(size, size)), longest or 1.0)
