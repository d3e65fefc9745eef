"""Exact transport with KL or L2 penalties on the marginals (Peyré and Cuturi, 2019, §10.2), by active sets.

An optimal plan lives on a forest. On one tree, f + g = C fixes the potentials up to a constant, and that
constant must balance the masses `a exp(-f / tau_a)` and `b exp(-g / tau_b)`, which in turn fix the flows.
So the method moves towards those flows, splits a tree where one would turn negative, and brings in arcs
with f + g > C. The forest is a simplex basis whose trees hang from the root by arcs that mean nothing.

Under L2 penalties the masses are `a - f / tau_a` and `b - g / tau_b`, and a point may be a tree by itself.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skot._typing import Array
from skot.backends.compiled.jit import strict
from skot.geometry.base import Arcs, finite, hide_massless
from skot.solvers.linear.exact import pricing
from skot.solvers.linear.exact.plans import exact_solution
from skot.solvers.linear.exact.pricing import NOISE
from skot.solvers.linear.exact.tree import (
    NODE,
    Tree,
    burst_length,
    cut,
    find_entering,
    graft,
    pivot,
    reroot,
    star,
    tree_arcs,
)
from skot.solvers.linear.problem import Problem, Solution

# No run has come near this many steps for each node; it only keeps rounding from causing an endless one.
_MAX_STEPS_PER_NODE = 10_000
# A tree on the way may ask for more mass than a float holds. It soon splits, so only the direction counts.
_MAX_LOG_MASS = 650.0


class _Penalties(NamedTuple):
    weights: Array  # of the rows and then the columns; under KL, their logarithms
    rates: Array  # 1 / tau, for each side
    is_l2: bool


def solve_unbalanced(problem: Problem, guess: Array, max_iter: int | None) -> Solution:
    if problem.tau[1] == math.inf:
        return _solve_transposed(problem, guess, max_iter)
    served = _open_to_all(problem) if problem.has_l2_marginals else problem.without_isolated_points()
    n, m = problem.geometry.sizes
    arcs, f, g, _ = pricing.shortlist(served, guess)
    weights = np.append(problem.a, problem.b)
    if not problem.has_l2_marginals:
        with np.errstate(divide="ignore"):
            weights = np.log(np.append(served.a, served.b))
    penalties = _Penalties(weights, np.array([1 / tau for tau in problem.tau]), problem.has_l2_marginals)
    tree = star(n, np.zeros(n + m), np.zeros(n + m))
    _first_forest(tree, *_cover(arcs, f, g), problem.a, penalties)
    limit = max_iter or _MAX_STEPS_PER_NODE * (n + m)
    n_steps = 0
    optimal = False
    while not optimal and n_steps < limit:
        floor = NOISE * pricing.rough_median(np.abs(tree.potential))
        burst = min(burst_length(10 * (n + m), len(arcs.costs)), limit - n_steps)
        tails, heads = arcs.rows.astype(NODE), (arcs.columns + n).astype(NODE)
        done = _improve(tree, tails, heads, arcs.costs, penalties, floor, burst)
        n_steps += done
        f, g = tree.potential[:n].copy(), -tree.potential[n:-1]
        # Under a huge tau the first potentials are huge too, and their margin for rounding proves nothing.
        if done < burst and floor <= 2 * NOISE * pricing.rough_median(np.abs(tree.potential)):
            violated = pricing.violated_arcs(served, f, g, floor)
            arcs = pricing.join(arcs, violated)
            optimal = not len(violated.rows)
    used, flows = tree_arcs(tree)
    if not flows.sum() < math.exp(_MAX_LOG_MASS - 1):
        raise problem.overflow()
    f, g = pricing.complete_potentials(served, f, g)
    if not problem.has_l2_marginals:
        # An isolated point gives up its whole mass, which takes an infinite potential: this one will do.
        f[served.a < problem.a], g[served.b < problem.b] = 100 * problem.tau[0], 100 * problem.tau[1]
    return exact_solution(problem, used, flows, f, g, max(n_steps, 1), optimal)


def _open_to_all(problem: Problem) -> Problem:
    """Mark every relaxed point as having mass, for pricing: under L2 an empty one can take some."""
    a = problem.a if problem.tau[0] == math.inf else np.ones(len(problem.a))
    served = replace(problem, a=a, b=np.ones(len(problem.b)))
    if problem.tau[0] == math.inf:
        served.without_isolated_points()  # It raises if a hard row has nowhere to go.
    return served


def _solve_transposed(problem: Problem, guess: Array, max_iter: int | None) -> Solution:
    """The first forest meets the rows' masses, so a hard side must be the rows."""
    flipped = replace(problem, geometry=problem.geometry.T, a=problem.b, b=problem.a, tau=problem.tau[::-1])
    f = problem.geometry.c_transform(hide_massless(guess, problem.b))
    found = solve_unbalanced(flipped, finite(f), max_iter)
    plan = found.plan and (found.plan[0], found.plan[2], found.plan[1])
    return replace(found, f=found.g, g=found.f, marginals=found.marginals[::-1], plan=plan)


def _cover(arcs: Arcs, f: Array, g: Array) -> tuple[Array, Array, Array]:
    """Return as nodes, parents and costs each row's best arc, and that of each column those miss."""
    order = np.argsort(arcs.costs - f[arcs.rows] - g[arcs.columns], kind="stable")
    rows, columns, costs = arcs.subset(order)
    by_row, by_column = np.unique(rows, return_index=True)[1], np.unique(columns, return_index=True)[1]
    by_column = by_column[~np.isin(columns[by_column], columns[by_row])]
    nodes = np.concatenate([rows[by_row], columns[by_column] + len(f)]).astype(NODE)
    parents = np.concatenate([columns[by_row] + len(f), rows[by_column]]).astype(NODE)
    return nodes, parents, costs[np.concatenate([by_row, by_column])]


@strict
def _first_forest(
    tree: Tree, nodes: Array, parents: Array, costs: Array, a: Array, penalties: _Penalties
) -> None:
    root = NODE(len(penalties.weights))
    for k in range(len(nodes)):
        _attach(tree, nodes[k], nodes[k], parents[k], costs[k])
        tree.flow[nodes[k]] = a[nodes[k]] if nodes[k] < tree.n_sources else 0.0
    for top in np.flatnonzero(tree.parent[:root] == root):
        _settle(tree, NODE(top), penalties)


@strict
def _attach(tree: Tree, top: int, node: int, parent: int, cost: float) -> None:
    """Hang the tree of `top` from `parent`, by a new arc at `node`."""
    root = tree.parent[top]
    cut(tree, top, root)
    graft(tree, node, reroot(tree, node, top), parent, root)
    tree.flow[node] = 0.0
    tree.cost[node] = cost


@strict
def _top_of(tree: Tree, node: int) -> int:
    while tree.parent[node] != len(tree.parent) - 1:
        node = tree.parent[node]
    return node


@strict
def _improve(
    tree: Tree,
    tails: Array,
    heads: Array,
    costs: Array,
    penalties: _Penalties,
    floor: float,
    max_steps: int,
) -> int:
    """Bring in violated arcs until there is none, or `max_steps` times; return how many times."""
    start = np.int64(0)
    for n_steps in range(max_steps):
        arc, _, start = find_entering(tree.potential, tails, heads, costs, NOISE, floor, start)
        if arc < 0:
            return n_steps
        tail, head = tails[arc], heads[arc]
        if _top_of(tree, tail) == _top_of(tree, head):
            pivot(tree, tail, head, costs[arc])
        else:
            _attach(tree, _top_of(tree, tail), tail, head, costs[arc])
        _settle(tree, _top_of(tree, head), penalties)
    return max_steps


@strict
def _settle(tree: Tree, top: int, penalties: _Penalties) -> None:
    """Move a tree's flows to their optimum, splitting it wherever one falls to 0 on the way."""
    root = tree.parent[top]
    pending = [top]
    goal = np.empty(len(penalties.weights))
    while pending:
        top = pending.pop()
        if tree.size[top] == 1 and not (penalties.is_l2 and penalties.rates[int(top >= tree.n_sources)]):
            continue
        nodes = _tighten(tree, top)
        if penalties.is_l2:
            _balance_l2(tree, nodes, penalties.weights, penalties.rates, goal)
        else:
            _balance_kl(tree, nodes, penalties.weights, penalties.rates, goal)
        slack = 0.0
        for node in nodes:
            slack += 1e-15 * abs(goal[node])
        step = np.inf
        leaving = top
        for node in nodes[:0:-1]:
            goal[tree.parent[node]] -= goal[node]
            if goal[node] < -slack and tree.flow[node] < step * (tree.flow[node] - goal[node]):
                step = tree.flow[node] / (tree.flow[node] - goal[node])
                leaving = node
        step = min(step, 1.0)
        for node in nodes[1:]:
            tree.flow[node] = max((1 - step) * tree.flow[node] + step * goal[node], 0.0)
        if leaving != top:
            cut(tree, leaving, root)
            graft(tree, leaving, tree.last[leaving], root, root)
            tree.flow[leaving] = 0.0
            pending.extend([top, leaving])


@strict
def _tighten(tree: Tree, top: int) -> Array:
    """Make `f + g = C` on a tree's arcs; return its nodes, top first."""
    potential = tree.potential
    nodes = np.full(tree.size[top], top)
    for k in range(1, len(nodes)):
        nodes[k] = node = tree.after[nodes[k - 1]]
        step = tree.cost[node] if node < tree.n_sources else -tree.cost[node]
        potential[node] = potential[tree.parent[node]] + step
    return nodes


@strict
def _balance_l2(tree: Tree, nodes: Array, weights: Array, rates: Array, masses: Array) -> None:
    """Shift a tree's potentials so that its two sides have equal `masses`."""
    excess = softness = 0.0
    for node in nodes:
        is_row = node < tree.n_sources
        rate = rates[0] if is_row else rates[1]
        excess += (weights[node] if is_row else -weights[node]) - rate * tree.potential[node]
        softness += rate
    for node in nodes:
        tree.potential[node] += excess / softness
        slope = -rates[0] if node < tree.n_sources else rates[1]
        masses[node] = weights[node] + slope * tree.potential[node]


@strict
def _balance_kl(tree: Tree, nodes: Array, log_masses: Array, rates: Array, masses: Array) -> None:
    """Likewise under KL."""
    potential = tree.potential
    slopes = np.array([-rates[0], rates[1]])
    peaks = np.full(2, -np.inf)
    totals = np.zeros(2)
    for node in nodes:
        side = int(node >= tree.n_sources)
        masses[node] = log_masses[node] + slopes[side] * potential[node]
        peaks[side] = max(peaks[side], masses[node])
    for node in nodes:
        side = int(node >= tree.n_sources)
        masses[node] = np.exp(masses[node] - peaks[side])
        totals[side] += masses[node]
    levels = peaks + np.log(totals)
    shift = (levels[0] - levels[1]) / (rates[0] + rates[1])
    scales = np.exp(min(levels[0] - rates[0] * shift, _MAX_LOG_MASS)) / totals
    for node in nodes:
        potential[node] += shift
        masses[node] *= scales[int(node >= tree.n_sources)]
