"""Which arcs an exact solver looks at: a few promising ones at first, then those its potentials violate."""

from typing import NamedTuple

import numpy as np

from skot._typing import Array
from skot.geometry.base import Arcs, finite, hide_massless
from skot.solvers.linear.problem import Problem

# Reduced costs within this share of the potentials are rounding.
NOISE = 1e-13
_FIRST_ARCS = 8  # for each point, in the shortlist
_LATER_ARCS = 8  # for each row, in a round of pricing
# Up to this size, rounds of pricing cost more than looking at every arc.
MAX_COMPLETE_ENTRIES = 200**2


class Shortlist(NamedTuple):
    arcs: Arcs
    f: Array  # with g, feasible potentials that are tight on each point's best arc
    g: Array
    is_complete: bool  # whether every allowed arc is listed, so that none needs pricing


def shortlist(problem: Problem, guess: Array) -> Shortlist:
    """Return the best arcs of every point with mass, judged by a guess of the column potential."""
    geometry = problem.geometry
    n, m = problem.geometry.sizes
    if n * m <= MAX_COMPLETE_ENTRIES:
        return _all_arcs(problem, guess)
    row_ceiling = hide_massless(np.inf, problem.a)
    by_row = geometry.promising_arcs(hide_massless(guess, problem.b), _FIRST_ARCS, row_ceiling)
    f = _capped(_least(by_row, guess, n), problem.a, problem.moved)
    column_ceiling = hide_massless(np.inf, problem.b)
    by_column = geometry.T.promising_arcs(hide_massless(f, problem.a), _FIRST_ARCS, column_ceiling)
    g = _capped(_least(by_column, f, m), problem.b, problem.moved)
    both = join(by_row, Arcs(by_column.columns, by_column.rows, by_column.costs))
    return Shortlist(_distinct(both, m), f, g, is_complete=False)


def _distinct(arcs: Arcs, n_columns: int) -> Arcs:
    """Return each arc once, by row."""
    keys = arcs.rows * n_columns + arcs.columns
    order = np.argsort(keys, kind="stable")
    return arcs.subset(order[np.diff(keys[order], prepend=-1) > 0])


def _all_arcs(problem: Problem, guess: Array) -> Shortlist:
    n, m = problem.geometry.sizes
    a, b = problem.a, problem.b
    costs = problem.geometry.block(slice(0, n))
    if not (a.all() and b.all()):
        costs = np.where(np.outer(a > 0, b > 0), costs, np.inf)
    f = _capped(finite((costs - guess).min(axis=1)), a, problem.moved)
    g = _capped(finite((costs - f[:, None]).min(axis=0)), b, problem.moved)
    arcs = Arcs(np.repeat(np.arange(n), m), np.tile(np.arange(m), n), costs.ravel())
    if costs.max() == np.inf:
        arcs = arcs.subset(arcs.costs < np.inf)
    return Shortlist(arcs, f, g, is_complete=True)


def violated_arcs(problem: Problem, f: Array, g: Array, floor: float) -> Arcs:
    """Return each row's most violated arcs. The margin is twice that of a pivot, so each can enter."""
    ceiling = f - 2 * (floor + NOISE * np.abs(f))
    lowered = hide_massless(g - 2 * NOISE * np.abs(g), problem.b)
    return problem.geometry.promising_arcs(lowered, _LATER_ARCS, hide_massless(ceiling, problem.a))


def complete_potentials(problem: Problem, f: Array, g: Array) -> tuple[Array, Array]:
    """Give the points without mass the largest potentials that are feasible."""
    geometry, a, b = problem.geometry, problem.a, problem.b
    if not b.all():
        g = np.where(b > 0, g, _bounded(problem, geometry.T.c_transform(hide_massless(f, a)), g[b > 0]))
    if not a.all():
        f = np.where(a > 0, f, _bounded(problem, geometry.c_transform(g), f[a > 0]))
    return f, g


def _bounded(problem: Problem, extended: Array, others: Array) -> Array:
    # In a partial problem the largest potential is the price of staying put, which none may pass.
    highest = others.max()
    if problem.moved is None:
        return np.where(extended < np.inf, extended, highest)
    return np.minimum(extended, highest)


def join(*lists: Arcs) -> Arcs:
    return Arcs(*map(np.concatenate, zip(*lists, strict=True)))


def _capped(potential: Array, masses: Array, moved: float | None) -> Array:
    """In a partial problem, level off the dearest points: they stay put, all at one price."""
    if moved is None:
        return potential
    order = np.argsort(potential)
    last = min(int(np.searchsorted(np.cumsum(masses[order]), moved * (1 - 1e-12))), len(order) - 1)
    return np.minimum(potential, potential[order[last]])


def rough_median(values: Array) -> float:
    """Return a typical value: the median of a few dozen."""
    sample = np.sort(values[:: len(values) // 64 * 2 + 1])
    return float(sample[len(sample) // 2])


def _least(arcs: Arcs, potential: Array, size: int) -> Array:
    least = np.full(size, np.inf)
    np.minimum.at(least, arcs.rows, arcs.costs - potential[arcs.columns])
    return finite(least)
