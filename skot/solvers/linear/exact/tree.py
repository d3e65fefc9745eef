"""The network simplex's basis, a spanning tree, and its pivots (Peyré and Cuturi, 2019, §3.4 and 3.5).

Nodes are the n sources, then the m sinks, then a root that may supply or absorb mass. Arcs run from
sources or the root to sinks or the root, so a node's kind tells which way the arc to its parent runs:
up from a source, down to a sink. An arc's reduced cost is `cost - potential[tail] + potential[head]`.
On a general graph there are no kinds, and the sign bit of a tree arc's cost is set if it runs down.

Every arc without flow points up. Such a tree is *strongly feasible*, and pivots that keep it so never cycle.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from skot._typing import Array
from skot.backends.compiled.jit import in_place, strict, uncounted
from skot.geometry.base import Arcs

# Unsigned, which spares Numba a test for negative indices at every step along the tree.
NODE = np.uint32
_BURST_WORK = 2**27  # operations between returns to Python, where Ctrl-C is heard
_BLOCK = 0.3  # in roots of the number of arcs
ON_GRAPH = -1  # in place of the number of sources


class Tree(NamedTuple):
    n_sources: int
    parent: Array
    flow: Array  # on the arc to the parent
    cost: Array  # of the arc to the parent
    potential: Array
    size: Array  # of the subtree
    after: Array  # the next node in a circular depth-first order
    before: Array  # the previous one
    last: Array  # the subtree's last node in that order


ArcList = tuple[Array, Array, Array]  # tails, heads and costs


class Burst(NamedTuple):
    n_pivots: int
    next_arc: int  # where to search on
    is_optimal: bool  # whether no listed arc improves the tree
    n_shifted: int  # potentials, in all


@register_jitable
def star(n_sources: int, masses: Array, costs: Array) -> Tree:
    """Return the tree in which every node trades its whole mass with the root, at the given cost."""
    size = len(masses) + 1
    nodes = np.empty((4, size), NODE)
    values = np.empty((3, size))
    tree = Tree(
        n_sources,
        nodes[0],
        values[0],
        values[1],
        values[2],
        np.empty(size, np.int32),
        nodes[1],
        nodes[2],
        nodes[3],
    )
    _join_to_root(tree, masses, costs)
    return tree


@in_place
def _join_to_root(tree: Tree, masses: Array, costs: Array) -> None:
    root = len(masses)
    for node in range(root + 1):
        is_leaf = node < root
        tree.parent[node] = root
        tree.flow[node] = masses[node] if is_leaf else 0.0
        tree.cost[node] = costs[node] if is_leaf else 0.0
        tree.potential[node] = 0
        tree.size[node] = 1 if is_leaf else root + 1
        tree.last[node] = node if is_leaf else root - 1
        _link(tree, node, node + 1 if is_leaf else 0)


@uncounted
def _runs_up(tree: Tree, node: int) -> bool:
    return not np.signbit(tree.cost[node]) if tree.n_sources == ON_GRAPH else node < tree.n_sources


@in_place
def refresh_potentials(tree: Tree, at_root: float) -> None:
    """Recompute the potentials from the root down, shedding the rounding that pivots gathered."""
    root = len(tree.parent) - 1
    tree.potential[root] = at_root
    node = tree.after[root]
    while node != root:
        step = tree.cost[node] if node < tree.n_sources or tree.n_sources == ON_GRAPH else -tree.cost[node]
        tree.potential[node] = tree.potential[tree.parent[node]] + step
        node = tree.after[node]


def tree_arcs(tree: Tree) -> tuple[Arcs, Array]:
    """Return the tree's arcs between sources and sinks, and their flows."""
    nodes = np.flatnonzero(tree.parent != len(tree.parent) - 1)
    parents = tree.parent[nodes].astype(np.int64)
    rows, columns = np.minimum(nodes, parents), np.maximum(nodes, parents) - tree.n_sources
    return Arcs(rows, columns, tree.cost[nodes]), tree.flow[nodes]


def burst_length(n_nodes: int, n_arcs: int) -> int:
    """Return how many pivots end well within a second, even if each visits every node."""
    return max(_BURST_WORK // (n_nodes + n_arcs // 16), 1)


@strict
def run_pivots(
    tree: Tree, arcs: ArcList, noise: float, floor: float, max_pivots: int, start: int
) -> tuple[int, int, bool, int]:
    """Pivot for one burst, searching from the arc `start`. Return the fields of a `Burst`."""
    tails, heads, costs = arcs
    n_pivots = n_shifted = work = 0
    while n_pivots < max_pivots and work + n_shifted < burst_work(tree):
        arc, reduced, stop = find_entering(tree.potential, tails, heads, costs, noise, floor, start)
        if arc < 0:
            return n_pivots, start, True, n_shifted
        top, _, _, cycle_length = pivot(tree, tails[arc], heads[arc], costs[arc])
        shift_potentials(tree, top, reduced if top == tails[arc] else -reduced)
        n_shifted += min(tree.size[top], len(tree.size) - tree.size[top])
        work += pivot_work(cycle_length, start, stop, len(costs))
        start = stop
        n_pivots += 1
    return n_pivots, start, False, n_shifted


@uncounted
def burst_work(tree: Tree) -> int:
    """Return operations enough to dwarf a visit to each node, and few enough to take well under a second."""
    return min(max(200 * len(tree.size), _BURST_WORK // 16), 2 * _BURST_WORK)


@uncounted
def pivot_work(cycle_length: int, start: int, stop: int, n_arcs: int) -> int:
    return 8 * cycle_length + (stop - start if stop > start else stop - start + n_arcs)


@uncounted
def block_length(n_arcs: int) -> int:
    """Return how many arcs compete to enter."""
    return max(int(_BLOCK * np.sqrt(n_arcs)), 16)


@in_place
def find_entering(
    potential: Array, tails: Array, heads: Array, costs: Array, noise: float, floor: float, start: int
) -> tuple[int, float, int]:
    """Search block by block from `start`; return the best arc of the first block that has one, or -1.

    Also returns its reduced cost, and where to search next. Reduced costs within `floor`, plus `noise`
    times the potentials at the arc's ends, count as 0.
    """
    n_arcs = len(costs)
    block = block_length(n_arcs)
    best = -floor
    entering = -1
    scanned = 0
    while entering < 0 and scanned < n_arcs:
        stop = min(start + block, n_arcs)
        for arc in range(np.uint64(start), np.uint64(stop)):
            at_tail, at_head = potential[tails[arc]], potential[heads[arc]]
            reduced = costs[arc] - at_tail + at_head
            if reduced < best and reduced < -floor - noise * (abs(at_tail) + abs(at_head)):
                best = reduced
                entering = int(np.int64(arc))
        scanned += stop - start
        start = stop if stop < n_arcs else 0
    return entering, best, start


@in_place
def pivot(tree: Tree, tail: int, head: int, cost: float) -> tuple[int, int, int, int]:
    """Send flow round the cycle that the entering arc closes, and swap it for the arc that runs dry.

    Returns the top of the subtree that moved, whose potentials are left out of date; the node and the parent
    between which the arc left; and the cycle's length.
    """
    parent, flow, size = tree.parent, tree.flow, tree.size
    # Of the arcs that run dry, the last one met on the way round from the apex must leave.
    tail_room = head_room = np.inf
    tail_exit = tail
    head_exit = head
    apex = tail
    other = head
    length = 0
    while apex != other:
        length += 1
        if size[apex] < size[other]:
            if _runs_up(tree, apex) and flow[apex] < tail_room:
                tail_room = flow[apex]
                tail_exit = apex
            apex = parent[apex]
        else:
            if not _runs_up(tree, other) and flow[other] <= head_room:
                head_room = flow[other]
                head_exit = other
            other = parent[other]
    amount = min(tail_room, head_room)
    inner, outer, leaving = (head, tail, head_exit) if head_room <= tail_room else (tail, head, tail_exit)
    _walk_cycle(tree, inner, outer, leaving, apex, amount if inner == head else -amount)
    if tree.n_sources == ON_GRAPH:  # Turning the subtree over turns its path's arcs round.
        node = inner
        cost = cost if inner == tail else -cost
        while node != leaving:
            tree.cost[node] = -tree.cost[node]
            node = parent[node]
    former_parent = parent[leaving]
    cut(tree, leaving, former_parent)  # The sizes above it are already right.
    end = reroot(tree, inner, leaving)
    tree.flow[inner], tree.cost[inner] = amount, cost
    graft(tree, inner, end, outer, outer)
    return inner, leaving, former_parent, length


@in_place
def _walk_cycle(tree: Tree, inner: int, outer: int, leaving: int, apex: int, amount: float) -> None:
    """Send `amount` up from `inner` and down to `outer`, and move the size of `leaving` from side to side.

    Both sides are walked at once, since each step waits for its load of the parent.
    """
    moved = tree.size[leaving]
    lost = 0
    while inner != apex or outer != apex:
        if inner != apex:
            tree.flow[inner] += amount if _runs_up(tree, inner) else -amount
            tree.size[inner] -= lost
            lost = moved if inner == leaving else lost
            inner = tree.parent[inner]
        if outer != apex:
            tree.flow[outer] -= amount if _runs_up(tree, outer) else -amount
            tree.size[outer] += moved
            outer = tree.parent[outer]


@in_place
def _link(tree: Tree, first: int, second: int) -> None:
    tree.after[first], tree.before[second] = second, first


@in_place
def _replace_last(tree: Tree, node: int, old: int, new: int) -> None:
    """Make the subtrees that end at `old`, from `node` upwards, end at `new`."""
    # The root is its own parent, so the loop ends there at the latest.
    while tree.last[node] == old:
        tree.last[node] = new
        node = tree.parent[node]


@in_place
def _resize(tree: Tree, node: int, apex: int, change: int) -> None:
    while node != apex:
        tree.size[node] += change
        node = tree.parent[node]


@in_place
def cut(tree: Tree, top: int, apex: int) -> None:
    """Take the subtree of `top` out. It will come back below `apex`, whose size therefore stands."""
    previous, end = tree.before[top], tree.last[top]
    _link(tree, previous, tree.after[end])
    _replace_last(tree, tree.parent[top], end, previous)
    _resize(tree, tree.parent[top], apex, -tree.size[top])


@in_place
def reroot(tree: Tree, new_top: int, old_top: int) -> int:
    """Turn a cut subtree over so that it hangs from `new_top`; return its new last node."""
    total = tree.size[old_top]
    child = new_top
    node = tree.parent[new_top]
    end = tree.last[new_top]
    ahead, behind = tree.before[child], tree.after[end]
    flow, cost, size = tree.flow[child], tree.cost[child], tree.size[child]
    # Each node on the path follows its former child, with what lay ahead of and behind that child.
    while child != old_top:
        next_node = tree.parent[node]
        next_ahead = tree.before[node]
        next_behind = behind
        _link(tree, end, node)
        end = ahead
        if tree.last[node] != tree.last[child]:
            next_behind = tree.after[tree.last[node]]
            _link(tree, end, behind)
            end = tree.last[node]
        tree.parent[node] = child
        flow, tree.flow[node] = tree.flow[node], flow
        cost, tree.cost[node] = tree.cost[node], cost
        size, tree.size[node] = tree.size[node], total - size
        child = node
        node = next_node
        ahead = next_ahead
        behind = next_behind
    while child != new_top:
        tree.last[child] = end
        child = tree.parent[child]
    tree.last[new_top], tree.size[new_top] = end, total
    return end


@in_place
def graft(tree: Tree, top: int, end: int, parent: int, apex: int) -> None:
    """Hang the subtree that runs from `top` to `end` below `parent`, as its first child."""
    tree.parent[top] = parent
    _link(tree, end, tree.after[parent])
    _link(tree, parent, top)
    _replace_last(tree, parent, parent, end)
    _resize(tree, parent, apex, tree.size[top])


@in_place
def shift_potentials(tree: Tree, top: int, shift: float) -> None:
    """Shift a subtree's potentials, or all the others the opposite way if they are fewer."""
    potential, after, before = tree.potential, tree.after, tree.before
    front = top
    back = tree.last[top]
    count = tree.size[top]
    if 2 * count > len(potential):
        front = after[back]
        back = before[top]
        count = len(potential) - count
        shift = -shift
    # Walking in from both ends halves the chain of dependent loads.
    for _ in range(count // 2):
        potential[front] += shift
        potential[back] += shift
        front, back = after[front], before[back]
    if count % 2:
        potential[front] += shift
