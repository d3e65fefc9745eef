"""Graphs as lists of edges with lengths."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skot._labels import as_square
from skot._typing import Array
from skot._validation import as_floats
from skot.geometry.base import Geometry
from skot.geometry.grid import Grid


class Edges(NamedTuple):
    """Each undirected edge once. A loop stands for an edge that would leave a grid."""

    n_nodes: int
    tails: Array
    heads: Array
    lengths: Array

    def matrix(self, values: Array) -> Any:
        """Return one triangle of the adjacency matrix. Its stored zeros are edges."""
        return sparse.csr_array((values, (self.tails, self.heads)), shape=(self.n_nodes,) * 2)

    def differences(self) -> Any:
        """Return the matrix that takes each edge's tail less its head."""
        nodes = sparse.eye_array(self.n_nodes, format="csr")
        return nodes[self.tails] - nodes[self.heads]

    def components(self) -> Array:
        return connected_components(self.matrix(self.lengths), directed=False)[1]

    def require_positive(self, user: str) -> None:
        if not self.lengths.all():
            raise ValueError(f"{user} needs every edge to have a positive length; merge nodes at length 0.")


def read_edges(lengths: Any) -> Edges:
    """Read a symmetric matrix as SciPy's csgraph does: a 0 is an edge only if a sparse matrix stores it."""
    if isinstance(lengths, Geometry):
        raise ValueError(f"A graph must be a matrix of edge lengths; got a {type(lengths).__name__}.")
    table = lengths if sparse.issparse(lengths) else as_floats(as_square(lengths, "lengths")[0], "lengths")
    if table.ndim != 2 or not 0 < table.shape[0] == table.shape[1]:
        raise ValueError(f"lengths must be a square matrix; got shape {table.shape}.")
    entries = sparse.coo_array(table, copy=True)
    entries.sum_duplicates()
    values = as_floats(entries.data, "lengths").astype(np.float64)
    n = table.shape[0]
    if not (values >= 0).all():
        raise ValueError("lengths must have no NaN or negative entry.")
    rows, columns = (index.astype(np.int64) for index in entries.coords)
    upper, lower = (np.flatnonzero(side & (values < np.inf)) for side in (rows < columns, rows > columns))
    upper = upper[np.argsort(rows[upper] * n + columns[upper])]
    lower = lower[np.argsort(columns[lower] * n + rows[lower])]
    is_mirrored = np.array_equal(rows[upper], columns[lower]) and np.array_equal(columns[upper], rows[lower])
    if not (is_mirrored and np.allclose(values[upper], values[lower], rtol=1e-6, atol=0)):
        raise ValueError(
            "lengths must be symmetric. For edges listed one way, pass lengths.maximum(lengths.T)."
        )
    return Edges(n, rows[upper], columns[upper], (values[upper] + values[lower]) / 2)


def grid_edges(grid: Grid) -> Edges:
    """Return the edges from each node to the next along each axis, by node and then by axis."""
    nodes = np.arange(grid.sizes[0]).reshape(grid.shape)
    ahead = [nodes.take(np.arange(1, n + 1), axis, mode="clip") for axis, n in enumerate(grid.shape)]
    tails = np.repeat(nodes, nodes.ndim)
    return Edges(nodes.size, tails, np.stack(ahead, axis=-1).ravel(), np.tile(grid.steps, nodes.size))
