"""Which arcs an exact solver looks at: a few promising ones at first, then those its potentials violate."""

from typing import NamedTuple

import numpy as np

from skot._typing import Array
from skot.geometry.base import Arcs
from skot.solvers.problem import Problem

# Reduced costs within this share of the potentials are rounding.
NOISE = 1e-13
_FIRST_ARCS, _LATER_ARCS = 8, 8


class Shortlist(NamedTuple):
    arcs: Arcs
    f: Array  # with g, feasible potentials that are tight on each point's best arc
    g: Array


def shortlist(problem: Problem, guess: Array) -> Shortlist:
    """Return the best arcs of every point with mass, judged by a guess of the column potential."""
    geometry, (n, m) = problem.geometry, problem.geometry.sizes
    by_row = geometry.cheapest(_only(guess, problem.b), _FIRST_ARCS, _only(np.full(n, np.inf), problem.a))
    f = _capped(_least(by_row, guess, n), problem.a, problem.moved)
    by_column = geometry.T.cheapest(_only(f, problem.a), _FIRST_ARCS, _only(np.full(m, np.inf), problem.b))
    g = _capped(_least(by_column, f, m), problem.b, problem.moved)
    both = join(by_row, Arcs(by_column.columns, by_column.rows, by_column.costs))
    distinct = np.unique(both.rows * m + both.columns, return_index=True)[1]
    return Shortlist(Arcs(*(part[distinct] for part in both)), f, g)


def violated_arcs(problem: Problem, f: Array, g: Array, floor: float) -> Arcs:
    """Return each row's most violated arcs. The margin is twice that of a pivot, so each can enter."""
    ceiling = f - 2 * (floor + NOISE * np.abs(f))
    return problem.geometry.cheapest(
        _only(g - 2 * NOISE * np.abs(g), problem.b), _LATER_ARCS, _only(ceiling, problem.a)
    )


def complete_potentials(problem: Problem, f: Array, g: Array) -> tuple[Array, Array]:
    """Give the points without mass the largest potentials that are feasible."""
    geometry, a, b = problem.geometry, problem.a, problem.b
    if not b.all():
        g = np.where(b > 0, g, _bounded(problem, geometry.T.c_transform(_only(f, a)), g[b > 0]))
    if not a.all():
        f = np.where(a > 0, f, _bounded(problem, geometry.c_transform(g), f[a > 0]))
    return f, g


def _bounded(problem: Problem, extended: Array, others: Array) -> Array:
    # In a partial problem the largest potential is the price of staying put, which none may pass.
    highest = others.max()
    return (
        np.where(extended < np.inf, extended, highest)
        if problem.moved is None
        else np.minimum(extended, highest)
    )


def join(*lists: Arcs) -> Arcs:
    return Arcs(*map(np.concatenate, zip(*lists, strict=True)))


def _only(potential: Array, masses: Array) -> Array:
    """Hide the points without mass from a search."""
    return np.where(masses > 0, potential, -np.inf)


def _capped(potential: Array, masses: Array, moved: float | None) -> Array:
    """In a partial problem, level off the dearest points: they stay put, all at one price."""
    if moved is None:
        return potential
    order = np.argsort(potential)
    last = min(int(np.searchsorted(np.cumsum(masses[order]), moved * (1 - 1e-12))), len(order) - 1)
    return np.minimum(potential, potential[order[last]])


def middle(values: Array) -> float:
    """Return a median, faster than NumPy's."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _least(arcs: Arcs, potential: Array, size: int) -> Array:
    least = np.full(size, np.inf)
    np.minimum.at(least, arcs.rows, arcs.costs - potential[arcs.columns])
    return np.where(least < np.inf, least, 0)
