"""Distances between signed or vector-valued masses on one graph or grid (Peyré and Cuturi, 2019, §8.2)."""

import math
from typing import Any

import numpy as np

from skot._labels import aligned_pair, as_square
from skot._typing import ArrayLike
from skot.geometry import Grid
from skot.geometry.edges import grid_edges, read_edges
from skot.numerics.laplacian import solve_laplacian
from skot.numerics.stopping import warn_unless_converged
from skot.solvers.graphs.dispatch import check_excess, solve_beckmann, solve_graph

_TOL = 1e-6


def flat_distance(domain: Any, a: ArrayLike, b: ArrayLike, *, creation_cost: float = 1.0) -> float:
    """Return the flat norm of `a - b`: W1, where mass may also be created or destroyed.

    It is the most that `Σ f · (a - b)` can be for an f with slopes up to 1 and values up to `creation_cost`.

    Parameters
    ----------
    domain : Grid or matrix of edge lengths
        As in `skot.solve_beckmann` or `skot.solve_graph`, which also give the flow.
    a, b : array-like
        Masses as those take them: of any sign and total, or vectors. They are not normalised.
    creation_cost : float, default=1.0

    Returns
    -------
    float

    Examples
    --------
    >>> from skot.geometry import Grid
    >>> from skot.metrics import flat_distance
    >>> flat_distance(Grid(3), [2, 0, 0], [0, 1, 0], creation_cost=5)
    6.0
    """
    solver = solve_beckmann if isinstance(domain, Grid) else solve_graph
    return solver(domain, a, b, creation_cost=creation_cost).cost


def sobolev_distance(domain: Any, a: ArrayLike, b: ArrayLike) -> float:
    """Return the H⁻¹ norm of `a - b`: the least L2 norm of a flow from one to the other.

    Between nearly uniform distributions of density 1 it approximates W2, for one linear solve. On a graph,
    its square is the energy of an electric current through edges whose resistances are their lengths.

    Parameters
    ----------
    domain, a, b
        As in `flat_distance`. The totals must agree within each connected component.

    Returns
    -------
    float

    Examples
    --------
    >>> from skot.metrics import sobolev_distance
    >>> round(sobolev_distance([[0, 4], [4, 0]], [3, 0], [0, 3]), 6)
    6.0
    """
    is_grid = isinstance(domain, Grid)
    edges = grid_edges(domain) if is_grid else read_edges(domain)
    edges.require_positive("sobolev_distance")
    a, b = aligned_pair(a, b, as_square(domain, "domain")[1], "the graph")
    excess = check_excess(a, b, domain.shape if is_grid else (edges.n_nodes,), edges, balanced=True)
    weights = math.prod(domain.steps) / edges.lengths**2 if is_grid else 1 / edges.lengths
    real = edges.tails != edges.heads
    differences = edges.differences()
    energy = 0.0
    for sources in filter(np.any, excess.reshape(edges.n_nodes, -1).T):
        potential = solve_laplacian(edges.tails[real], edges.heads[real], weights[real], sources, _TOL / 100)
        flow = weights * (differences @ potential)
        error = np.abs(flow @ differences - sources).sum() / np.abs(sources).sum()
        advice = "The edge lengths span too many orders of magnitude."
        warn_unless_converged("The linear solve", error, _TOL, 1, advice)
        energy += flow @ (flow / weights)
    return math.sqrt(energy)
