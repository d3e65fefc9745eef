"""Exact transport: guess the potentials as cheaply as the problem allows, then let a solver finish."""

from dataclasses import replace

import numpy as np

from skot._typing import Array
from skot.geometry import PointCloud, SparseCost
from skot.solvers.linear.entropic.sinkhorn import rough_potential
from skot.solvers.linear.exact.simplex import solve_simplex
from skot.solvers.linear.exact.small import is_small, solve_small
from skot.solvers.linear.exact.unbalanced import solve_unbalanced
from skot.solvers.linear.problem import BALANCED, Problem, Solution

_COARSENING = 4  # points to a cell of the coarse problem
# Below these sizes a guess costs more than it saves.
_MIN_COARSENED_SIDE, _MIN_GUESSED_SIDE = 200, 400
_GUESS_REG = 0.03  # of the loose Sinkhorn
_GUESS_MAX_ITER = 60


def solve_exact(problem: Problem, tol: float, max_iter: int | None, guess: Array | None) -> Solution:
    is_plain = problem.is_balanced and not problem.geometry.forbids and max_iter is None and guess is None
    if is_plain and is_small(*problem.geometry.sizes) and (solution := solve_small(problem)):
        return solution
    guess = _guess(problem, tol) if guess is None else guess
    if isinstance(cloud := problem.geometry, PointCloud) and cloud.uses_trees:
        return _solve_in_tree_order(problem, cloud, tol, max_iter, guess)
    return _solve_from(problem, tol, max_iter, guess)


def _solve_in_tree_order(
    problem: Problem, cloud: PointCloud, tol: float, max_iter: int | None, guess: Array
) -> Solution:
    """Pivots stay in the processor's cache when neighbours in space are neighbours in memory."""
    rows, columns = (tree.order for tree in cloud.trees)
    ordered = replace(problem, geometry=cloud.in_tree_order(), a=problem.a[rows], b=problem.b[columns])
    found = _solve_from(ordered, tol, max_iter, guess[columns])
    flows, tails, heads = found.entries
    by_row, by_column = np.argsort(rows), np.argsort(columns)
    return replace(
        found,
        f=found.f[by_row],
        g=found.g[by_column],
        marginals=(found.marginals[0][by_row], found.marginals[1][by_column]),
        plan=(flows, rows[tails], columns[heads]),
    )


def _solve_from(problem: Problem, tol: float, max_iter: int | None, guess: Array) -> Solution:
    if problem.tau != BALANCED:
        return solve_unbalanced(problem, guess, max_iter)
    return solve_simplex(problem, guess, tol, max_iter)


def _guess(problem: Problem, tol: float) -> Array:
    """Solve a coarser problem where there is one; else run a loose Sinkhorn."""
    side = min(np.count_nonzero(problem.a), np.count_nonzero(problem.b))
    if side >= _MIN_COARSENED_SIDE and (coarse := problem.coarsen(_COARSENING)):
        smaller, prolongation = coarse
        f = solve_exact(smaller, tol, None, None).f
        return prolongation.prolong(f, smaller.a)
    if side >= _MIN_GUESSED_SIDE and not isinstance(problem.geometry, SparseCost):
        return rough_potential(problem, _GUESS_REG, _GUESS_MAX_ITER)
    return np.zeros(len(problem.b))
