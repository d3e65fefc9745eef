"""Exact transport: guess the potentials as cheaply as the problem allows, then let a solver finish."""

from dataclasses import replace

import numpy as np

from skot._typing import Array
from skot.geometry import Grid, PointCloud, SparseCost
from skot.geometry.base import fold_weights, hide_massless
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
# On a large grid, a soft-min smooths the coarse cells' corners out of the guess, and so saves many pivots.
_MIN_SMOOTHED_SIDE = 2000
_BLUR = 0.75  # its epsilon, in costs across a coarse cell
_RELAXATIONS = 1.0, 1.8, 1.8, 1.8, 1.0  # of the Sinkhorn steps that follow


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
    if problem.has_l2_marginals and problem.geometry.forbids:
        return np.zeros(len(problem.b))  # KL would refuse a hard point whose only partners are empty.
    if problem.has_l2_marginals:  # Near its weights, KL is the squared gap over twice the weight.
        tau = problem.tau[0] * problem.a.mean(), problem.tau[1] * problem.b.mean()
        return _guess(replace(problem, tau=tau, has_l2_marginals=False), tol)
    if side >= _MIN_COARSENED_SIDE and (coarse := problem.coarsen(_COARSENING)):
        smaller, prolongation = coarse
        f = solve_exact(smaller, tol, None, None).f
        if (
            isinstance(prolongation, Grid)
            and side >= _MIN_SMOOTHED_SIDE
            and (cell := _cell_cost(prolongation))
        ):
            g = prolongation.softmin(fold_weights(f, smaller.a, _BLUR * cell), _BLUR * cell)
            return _sinkhorn_steps(problem, g, _BLUR * cell / 2) if problem.is_balanced else g
        return prolongation.c_transform(hide_massless(f, smaller.a))
    if side >= _MIN_GUESSED_SIDE and not isinstance(problem.geometry, SparseCost):
        return rough_potential(problem, _GUESS_REG, _GUESS_MAX_ITER)
    return np.zeros(len(problem.b))


def _cell_cost(prolongation: Grid) -> float:
    """Return the least cost between two nodes of the coarse grid."""
    return min((nodes[1] - nodes[0]) ** 2 for nodes in prolongation.column_axes if len(nodes) > 1)


def _sinkhorn_steps(problem: Problem, g: Array, epsilon: float) -> Array:
    """Bring in the detail of the masses that the coarse problem lacked."""
    for relaxation in _RELAXATIONS:
        f = problem.geometry.softmin(fold_weights(g, problem.b, epsilon), epsilon)
        g = g + relaxation * (problem.geometry.T.softmin(fold_weights(f, problem.a, epsilon), epsilon) - g)
    return g
