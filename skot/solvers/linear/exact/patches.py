"""Pivots on a large tree, whose potentials shift by whole patches.

A pivot shifts the potentials of all the nodes on one side of the leaving arc, which may be a tenth of the
tree. So the tree is cut into connected patches, and a node's potential is its own part plus its patch's.
A leaving arc splits at most one patch, and an entering arc links two. When the patches have become many,
the tree is cut afresh.
"""

from typing import Any, NamedTuple

import numpy as np

from skot._typing import Array
from skot.backends.compiled.jit import strict, uncounted
from skot.solvers.linear.exact.tree import NODE, ArcList, Tree, block_length, burst_work, pivot, pivot_work

_PATCH_NODES = 48
# The tree is cut afresh once the patches added since have cost this many visits for each node.
_VISITS_PER_NODE = 3


class Patches(NamedTuple):
    """Each arc between two patches is a pair of ends, 2k and 2k + 1, listed by patch. End 0 is none."""

    of_node: Array
    offsets: Array  # each patch's part of the potentials
    # The nodes as they were cut: by patch and then depth first, so each is followed by those below it.
    members: Array
    places: Array
    n_below: Array  # in the patch, with the node itself
    first_end: Array  # of each patch
    next_end: Array
    previous_end: Array
    end_node: Array
    stack: Array
    counts: Array  # of the patches, and of the ends


def make_patches(n_nodes: int) -> Patches:
    def nodes(factor: int = 1) -> Array:
        return np.zeros(factor * (n_nodes + 2), NODE)

    by_node = nodes(), np.zeros(n_nodes), nodes(), nodes(), nodes(), nodes()
    return Patches(*by_node, nodes(2), nodes(2), nodes(2), nodes(2), np.zeros(2, np.int64))


@strict
def run_patched_pivots(
    tree: Tree, patches: Patches, arcs: ArcList, noise: float, floor: float, max_pivots: int, start: int
) -> tuple[int, int, bool, int]:
    """Do as `run_pivots`."""
    tails, heads, costs = arcs
    n_pivots = n_shifted = work = arc = 0
    while arc >= 0 and n_pivots < max_pivots and work < burst_work(tree):
        _cut_patches(tree, patches)
        n_first = patches.counts[0]
        extra_visits = 0.0
        while (
            n_pivots < max_pivots
            and work < burst_work(tree)
            and extra_visits < _VISITS_PER_NODE * len(tree.size)
        ):
            arc, reduced, stop = _find_entering(
                tree.potential, patches, tails, heads, costs, noise, floor, start
            )
            if arc < 0:
                break
            top, leaving, former_parent, cycle_length = pivot(tree, tails[arc], heads[arc], costs[arc])
            end = _part(patches, leaving, former_parent)
            # Shift the moved subtree, or all the rest the opposite way if that is less.
            shift = reduced if top == tails[arc] else -reduced
            rest = len(tree.size) - tree.size[top]
            if rest < tree.size[top]:
                visits = _shift(patches, tree.parent[top], -shift)
            else:
                visits = _shift(patches, top, shift)
            _join(patches, end, top, tree.parent[top])
            extra_visits += visits * (1 - n_first / patches.counts[0])
            n_shifted += min(tree.size[top], rest)
            work += 4 * visits + pivot_work(cycle_length, start, stop, len(costs))
            start = stop
            n_pivots += 1
        for node in range(len(tree.size)):
            tree.potential[node] += patches.offsets[patches.of_node[node]]
    return n_pivots, start, arc < 0, n_shifted


@strict
def _cut_patches(tree: Tree, patches: Patches) -> None:
    """From the leaves up, close a patch as soon as it is large enough. The root is a patch alone."""
    root = NODE(len(tree.parent) - 1)
    order, n_below = patches.stack, patches.n_below
    node = root
    for place in range(len(tree.parent)):
        order[place] = node
        n_below[node] = 1
        node = tree.after[node]
    for place in range(len(tree.parent) - 1, 0, -1):
        node = order[place]
        if n_below[node] < _PATCH_NODES and tree.parent[node] != root:
            n_below[tree.parent[node]] += n_below[node]
    patches.counts[0] = 0
    patches.counts[1] = 2
    n_placed = 0
    filled = np.empty(len(tree.parent), NODE)
    for node in order[: len(tree.parent)]:
        parent = tree.parent[node]
        if n_below[node] < _PATCH_NODES and parent != root:
            patch = patches.of_node[node] = patches.of_node[parent]
        else:
            patch = patches.of_node[node] = _new_patch(patches, 0.0)
            filled[patch] = n_placed
            n_placed += n_below[node]
            if node != root:
                _join(patches, _new_ends(patches), node, parent)
        patches.members[filled[patch]] = node
        patches.places[node] = filled[patch]
        filled[patch] += 1


@uncounted
def _new_patch(patches: Patches, offset: float) -> Any:
    patch = NODE(patches.counts[0])
    patches.counts[0] += 1
    patches.offsets[patch] = offset
    patches.first_end[patch] = 0
    return patch


@uncounted
def _new_ends(patches: Patches) -> Any:
    patches.counts[1] += 2
    return NODE(patches.counts[1] - 2)


@uncounted
def _list_end(patches: Patches, end: int) -> None:
    patch = patches.of_node[patches.end_node[end]]
    first = patches.next_end[end] = patches.first_end[patch]
    patches.previous_end[first] = patches.first_end[patch] = end
    patches.previous_end[end] = 0


@uncounted
def _unlist_end(patches: Patches, end: int, patch: int) -> None:
    previous, following = patches.previous_end[end], patches.next_end[end]
    patches.previous_end[following] = previous
    if previous:
        patches.next_end[previous] = following
    else:
        patches.first_end[patch] = following


@uncounted
def _other(end: int) -> Any:
    return NODE(end ^ NODE(1))


@uncounted
def _join(patches: Patches, end: int, first: int, second: int) -> None:
    patches.end_node[end], patches.end_node[_other(end)] = first, second
    _list_end(patches, end)
    _list_end(patches, _other(end))


@uncounted
def _part(patches: Patches, child: int, parent: int) -> int:
    """Take out the arc between two nodes, and return a free pair of ends."""
    patch = patches.of_node[child]
    end = patches.first_end[patch]
    if patch != patches.of_node[parent]:
        while patches.end_node[end] != child or patches.end_node[_other(end)] != parent:
            end = patches.next_end[end]
        _unlist_end(patches, end, patch)
        _unlist_end(patches, _other(end), patches.of_node[parent])
        return end
    # The subtree may have turned over since the cut, but the arcs inside a patch are still the same.
    lower = child if patches.places[child] > patches.places[parent] else parent
    new = _new_patch(patches, patches.offsets[patch])
    for place in range(
        np.uint64(patches.places[lower]), np.uint64(patches.places[lower] + patches.n_below[lower])
    ):
        node = patches.members[place]
        patches.of_node[node] = new if patches.of_node[node] == patch else patches.of_node[node]
    while end:
        following = patches.next_end[end]
        if patches.of_node[patches.end_node[end]] == new:
            _unlist_end(patches, end, patch)
            _list_end(patches, end)
        end = following
    return _new_ends(patches)


@uncounted
def _shift(patches: Patches, node: int, shift: float) -> int:
    """Shift all the patches that are linked to a node's, and return their number."""
    queue = patches.stack  # of the ends by which they are reached
    patch = patches.of_node[node]
    arrival = NODE(0)
    n_queued = n_visited = np.uint64(0)
    while True:
        patches.offsets[patch] += shift
        end = patches.first_end[patch]
        while end:
            queue[n_queued] = _other(end)
            n_queued += np.uint64(end != arrival)
            end = patches.next_end[end]
        if n_visited == n_queued:
            return int(np.int64(n_visited)) + 1
        arrival = queue[n_visited]
        patch = patches.of_node[patches.end_node[arrival]]
        n_visited += np.uint64(1)


@uncounted
def _find_entering(
    potential: Array,
    patches: Patches,
    tails: Array,
    heads: Array,
    costs: Array,
    noise: float,
    floor: float,
    start: int,
) -> tuple[int, float, int]:
    """The twin of `find_entering` that adds the patches' parts."""
    of_node, offsets = patches.of_node, patches.offsets
    block = block_length(len(costs))
    best = -floor
    entering = -1
    scanned = 0
    while entering < 0 and scanned < len(costs):
        stop = min(start + block, len(costs))
        for arc in range(np.uint64(start), np.uint64(stop)):
            at_tail = potential[tails[arc]] + offsets[of_node[tails[arc]]]
            at_head = potential[heads[arc]] + offsets[of_node[heads[arc]]]
            reduced = costs[arc] - at_tail + at_head
            if reduced < best and reduced < -floor - noise * (abs(at_tail) + abs(at_head)):
                best = reduced
                entering = int(np.int64(arc))
        scanned += stop - start
        start = stop if stop < len(costs) else 0
    return entering, best, start
