"""Sinkhorn on many histograms at once, as products with one kernel matrix (book, Remark 4.16).

A shared kernel cannot absorb any one problem's potentials, so it may underflow. What it yields is therefore
only a start, which the usual solver checks and, if need be, finishes.
"""

from typing import Any

import numpy as np

from skot._memory import working_memory
from skot._typing import Array
from skot.backends.threads import row_slices
from skot.geometry import SparseCost
from skot.geometry.convolution import Convolution
from skot.solvers.linear.entropic.sinkhorn import Start
from skot.solvers.linear.problem import Problem

_MIN_PROBLEMS = 8
# Past this many nodes, a grid's own separable products are faster.
_MAX_GRID_NODES = 2048
_MEMORY, _RIDGE, _MAX_LEAP, _MAX_ITER = 8, 1e-8, 5.0, 150
# Kernel entries and scalings stay above exp(-350), so that no product of two is denormal.
_LOWEST_EXPONENT = -350.0
_GROUP_SIZE = 128


def can_share_kernel(problems: list[Problem]) -> bool:
    geometry = problems[0].geometry
    return (
        len(problems) >= _MIN_PROBLEMS
        and all(problem.is_balanced for problem in problems)
        and 8 * problems[0].n_entries <= working_memory() / 2
        and not isinstance(geometry, SparseCost)
        and not (isinstance(geometry, Convolution) and geometry.sizes[0] > _MAX_GRID_NODES)
    )


def shared_kernel_potentials(problems: list[Problem], epsilon: float, tol: float) -> list[Start | None]:
    """Return a start for each problem that came near convergence."""
    geometry = problems[0].geometry
    kernel = np.empty(geometry.sizes)
    geometry.kernel(np.zeros(geometry.sizes[1]), epsilon, kernel)
    kernel[kernel < np.exp(_LOWEST_EXPONENT)] = 0
    starts: list[Start | None] = []
    for group in row_slices(len(problems), -(-len(problems) // _GROUP_SIZE)):
        a = np.array([problem.a / problem.a.sum() for problem in problems[group]])
        b = np.array([problem.b / problem.b.sum() for problem in problems[group]])
        for scaled, error in zip(*_iterate(kernel, a, b, 0.9 * tol), strict=True):
            starts.append(Start(epsilon * scaled, epsilon, trusted=True) if error < 1e-2 else None)
    return starts


def _iterate(kernel: Array, a: Array, b: Array, tol: float) -> tuple[Array, Array]:
    """Run Anderson-accelerated Sinkhorn on each row of a and b; return the best g / epsilon and its error."""
    best, errors = np.zeros_like(b), np.full(len(b), np.inf)
    running, x, objective = np.arange(len(b)), np.zeros_like(b), np.full(len(b), -np.inf)
    update, residual = np.zeros((2, *b.shape))
    updates, residuals = np.zeros((2, len(b), _MEMORY, b.shape[1]))
    for iteration in range(_MAX_ITER):
        step, error, reached = _sinkhorn_step(kernel, a, b, x)
        better = error < errors[running]
        best[running[better]], errors[running[better]] = x[better], error[better]
        # A leap that lowered the objective is taken back, with the history that proposed it.
        accepted = reached >= objective - 1e-13 * (1 + np.abs(reached))
        new_update = np.where(accepted[:, None], x + step, update)
        new_residual = np.where(accepted[:, None], step * np.sqrt(b), residual)
        if iteration:
            updates[:, iteration % _MEMORY] = new_update - update
            residuals[:, iteration % _MEMORY] = new_residual - residual
        updates[~accepted], residuals[~accepted] = 0, 0
        update, residual, objective = new_update, new_residual, np.where(accepted, reached, objective)
        x = update + _leap(updates, residuals, residual)
        going = (error > tol) & (objective > -np.inf)
        if not going.all():
            state: tuple[Any, ...] = running, a, b, x, objective, update, residual, updates, residuals
            running, a, b, x, objective, update, residual, updates, residuals = (
                part[going] for part in state
            )
        if not len(running):
            break
    return best, errors


def _sinkhorn_step(kernel: Array, a: Array, b: Array, x: Array) -> tuple[Array, Array, Array]:
    """Return the change of x, the marginal error at x, and the semi-dual objective there over epsilon."""
    x = x - x.max(axis=1, where=b > 0, initial=-np.inf, keepdims=True)
    v = b * np.exp(np.clip(x, _LOWEST_EXPONENT, 0))
    z = np.maximum(v @ kernel.T, 1e-290)
    sums = v * ((a / z) @ kernel)
    step = -np.log(np.divide(sums, b, out=np.ones_like(b), where=b > 0).clip(1e-50))
    return step, np.abs(sums - b).sum(axis=1), np.vecdot(b, x) - np.vecdot(a, np.log(z))


def _leap(updates: Array, residuals: Array, residual: Array) -> Array:
    gram = residuals @ residuals.mT
    diagonal = np.einsum("kii->ki", gram)
    diagonal += np.where(diagonal > 1e-200, _RIDGE * diagonal, 1)
    leap = -(np.linalg.solve(gram, residuals @ residual[:, :, None]).mT @ updates)[:, 0]
    return leap * (_MAX_LEAP / np.abs(leap).max(axis=1, keepdims=True).clip(_MAX_LEAP))
