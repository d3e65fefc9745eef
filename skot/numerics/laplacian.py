"""Linear systems in a graph's Laplacian, in nearly linear time whatever the weights.

Conjugate gradients run under a randomised Cholesky factor (Kyng and Sachdeva, 2016): eliminating a node
joins its neighbours by a random tree, whose mean is the clique that exact elimination would add.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from skot._arrays import GOLDEN_STEP
from skot._typing import Array
from skot.backends.compiled.jit import strict

_MAX_ITER = 300


def solve_laplacian(tails: Array, heads: Array, weights: Array, sources: Array, accuracy: float) -> Array:
    """Return x with `Σ_j w_ij (x_i - x_j) = sources_i`. Each edge is listed once, and sources sum to 0."""
    n = len(sources)
    # Nodes of low degree go first, which keeps the factor sparse.
    degrees = np.bincount(tails, minlength=n) + np.bincount(heads, minlength=n)
    order = np.argsort(degrees + 3 * np.random.default_rng(0).random(n))
    rank = np.empty(n, np.int32)
    rank[order] = np.arange(n)
    low, high = np.minimum(rank[tails], rank[heads]), np.maximum(rank[tails], rank[heads])
    upper = sparse.coo_array((weights, (low, high)), shape=(n, n))
    diagonal = np.bincount(low, weights, n) + np.bincount(high, weights, n)
    lower = upper.T
    factor = _factorise(low, high, weights, n)

    def precondition(residual: Array) -> Array:
        x = residual - residual.mean()
        _substitute(*factor, x)
        return x - x.mean()

    laplacian = LinearOperator((n, n), lambda x: diagonal * x - upper @ x - lower @ x, dtype=float)
    inverse = LinearOperator((n, n), precondition, dtype=float)
    solution = cg(laplacian, sources[order] - sources.mean(), rtol=accuracy, maxiter=_MAX_ITER, M=inverse)[0]
    return solution[rank]


def _factorise(low: Array, high: Array, weights: Array, n: int) -> tuple[Array, Array, Array, Array]:
    room = 4 * len(weights) + 1
    while True:
        factor = np.zeros(n + 1, np.int64), np.empty(room, np.int32), np.empty(room), np.zeros(n)
        if _eliminate(low, high.copy(), weights.copy(), *factor):
            return factor
        room *= 2


@strict
def _eliminate(
    low: Array, high: Array, weights: Array, starts: Array, columns: Array, shares: Array, pivots: Array
) -> bool:
    """Fill the factor, or return False if it has no room. Each edge is in the list of its earlier end."""
    n = len(pivots)
    first = np.full(n, -1)
    following = np.empty(len(low), np.int64)
    for edge in range(len(low)):
        following[edge] = first[low[edge]]
        first[low[edge]] = edge
    edge_to = np.full(n, -1)
    edges = np.empty(n, np.int64)
    tail_sums = np.empty(n + 1)
    draw = 0.5
    for node in range(n):
        degree = 0
        edge = first[node]
        while edge >= 0:
            if edge_to[high[edge]] >= 0:
                weights[edge_to[high[edge]]] += weights[edge]
            elif weights[edge] > 0:
                edge_to[high[edge]] = edges[degree] = edge
                degree += 1
            edge = following[edge]
        starts[node + 1] = starts[node] + degree
        if starts[node + 1] > len(columns):
            return False
        _sort_by_weight(edges, degree, weights)
        tail_sums[degree] = 0.0
        for k in range(degree - 1, -1, -1):
            tail_sums[k] = tail_sums[k + 1] + weights[edges[k]]
        pivots[node] = tail_sums[0]
        for k in range(degree):
            edge = edges[k]
            neighbour = high[edge]
            share = weights[edge] / tail_sums[0]
            columns[starts[node] + k] = neighbour
            shares[starts[node] + k] = share
            edge_to[neighbour] = -1
            if k < degree - 1:
                draw = (draw + GOLDEN_STEP) % 1
                other = degree - 1
                while other > k + 1 and tail_sums[other] < draw * tail_sums[k + 1]:
                    other -= 1
                # The old edge's slot holds the new one.
                earlier = min(neighbour, high[edges[other]])
                high[edge] = max(neighbour, high[edges[other]])
                weights[edge] = share * tail_sums[k + 1]
                following[edge] = first[earlier]
                first[earlier] = edge
    return True


@strict
def _sort_by_weight(edges: Array, count: int, weights: Array) -> None:
    for k in range(1, count):
        edge = edges[k]
        place = k
        while place and weights[edges[place - 1]] > weights[edge]:
            edges[place] = edges[place - 1]
            place -= 1
        edges[place] = edge


@strict
def _substitute(starts: Array, columns: Array, shares: Array, pivots: Array, x: Array) -> None:
    for node in range(len(x)):
        for k in range(starts[node], starts[node + 1]):
            x[columns[k]] += shares[k] * x[node]
    for node in range(len(x) - 1, -1, -1):
        total = x[node] / pivots[node] if pivots[node] > 0 else 0.0
        for k in range(starts[node], starts[node + 1]):
            total += shares[k] * x[columns[k]]
        x[node] = total
