"""The min-cost flow on an undirected graph, by the network simplex (Peyré and Cuturi, 2019, §6.3).

Flow may run either way along an edge, so any spanning tree is a feasible start. An extra root joins the
components, and trades mass with every node if mass has a price.
"""

import sys

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from skot._typing import Array
from skot.backends.compiled.jit import strict
from skot.geometry.edges import Edges
from skot.solvers.linear.exact.pricing import NOISE, rough_median
from skot.solvers.linear.exact.tree import (
    NODE,
    ON_GRAPH,
    Burst,
    Tree,
    refresh_potentials,
    run_pivots,
)


def min_cost_flow(
    edges: Edges, excess: Array, price: float | None, max_iter: float
) -> tuple[Array, Array, int]:
    """Return each edge's flow from tail to head, each node's potential, and the number of pivots."""
    root, tails, heads, costs = edges
    tree = _first_tree(edges, excess, price or 0.0)
    if price is not None:
        tails, heads = np.append(tails, np.arange(root)), np.append(heads, np.full(root, root))
        costs = np.append(costs, np.full(root, price))
    # Both ways of an edge are neighbours in the list, so a block of arcs covers one part of the graph.
    ends = np.stack([tails, heads], axis=1).astype(NODE)
    arcs = ends.ravel(), ends[:, ::-1].flatten(), np.repeat(costs, 2)
    n_pivots = 0
    burst = Burst(1, 0, False, 0)
    while True:
        refresh_potentials(tree, 0.0)
        if not burst.n_pivots or n_pivots >= max_iter:
            break
        floor = NOISE * rough_median(np.abs(tree.potential))
        burst = Burst(
            *run_pivots(tree, arcs, NOISE, floor, int(min(max_iter - n_pivots, sys.maxsize)), burst.next_arc)
        )
        n_pivots += burst.n_pivots
    upward = np.copysign(tree.flow, tree.cost)
    _, tails, heads, _ = edges
    flow = upward[tails] * (tree.parent[tails] == heads) - upward[heads] * (tree.parent[heads] == tails)
    return flow, tree.potential[:root], n_pivots


def _first_tree(edges: Edges, excess: Array, price: float) -> Tree:
    """Hang each component from the root by its shortest paths from one node."""
    root = edges.n_nodes
    tops = np.unique(edges.components(), return_index=True)[1]
    matrix = edges.matrix(edges.lengths)
    parent = dijkstra(matrix, directed=False, indices=tops, min_only=True, return_predecessors=True)[1]
    parent = np.append(np.where(parent < 0, root, parent), root)
    lengths = np.full(root + 1, price)
    for child, other in ((edges.tails, edges.heads), (edges.heads, edges.tails)):
        lengths[child[parent[child] == other]] = edges.lengths[parent[child] == other]
    flow = np.append(excess, 0.0)
    size = np.ones(root + 1, np.int32)
    links = Edges(root + 1, parent[:root], np.arange(root), np.ones(root))
    levels = breadth_first_order(links.matrix(links.lengths), root, return_predecessors=False)
    place = np.zeros(root + 1, np.int64)
    _lay_out(levels, parent, flow, size, place)
    order = np.argsort(place)
    after, before, last = (order[(place + step) % len(order)].astype(NODE) for step in (1, -1, size - 1))
    cost = np.where(flow >= 0, lengths, -lengths)
    potential = np.zeros(root + 1)
    return Tree(ON_GRAPH, parent.astype(NODE), np.abs(flow), cost, potential, size, after, before, last)


@strict
def _lay_out(levels: Array, parent: Array, flow: Array, size: Array, place: Array) -> None:
    """Sum the excesses and sizes of subtrees, and number the nodes depth first."""
    for node in levels[:0:-1]:
        flow[parent[node]] += flow[node]
        place[node] = size[parent[node]]
        size[parent[node]] += size[node]
    for node in levels[1:]:
        place[node] += place[parent[node]]
