"""Sinkhorn on many histograms at once, with one kernel matrix (Peyré and Cuturi, 2019, Remark 4.16).

A shared kernel cannot absorb any one problem's potentials, so it may underflow. What it yields is therefore
only a start, which the usual solver checks and, if need be, finishes.
"""

import numpy as np

from skot._memory import working_memory
from skot._typing import Array
from skot.backends.threads import row_slices
from skot.geometry import SparseCost
from skot.geometry.convolution import Convolution
from skot.numerics.anderson import History, clipped
from skot.numerics.fixed_point import has_not_fallen
from skot.solvers.linear.entropic.sinkhorn import Start
from skot.solvers.linear.problem import Problem

_MIN_PROBLEMS = 8  # fewer do not repay the kernel
# Past this many nodes, a grid's own separable products are faster.
_MAX_GRID_NODES = 2048
_ANDERSON_MEMORY = 8  # Each problem has a history, so it is kept short.
_MAX_ITER = 150
# Kernel entries and scalings stay above exp(-350), so that no product of two is denormal.
_LOWEST_EXPONENT = -350.0
_GROUP_SIZE = 128  # problems that iterate together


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
    """Run accelerated Sinkhorn on each row of a and b; return the best g / epsilon and its error.

    This is the twin of `anderson` for problems in lockstep, where none can repeat a step by itself.
    """
    best, x, last_x, update = np.zeros((4, *b.shape))
    errors = np.full(len(b), np.inf)
    objective = np.full(len(b), -np.inf)
    running = np.arange(len(b))
    history = History(np.sqrt(b), _ANDERSON_MEMORY)
    for iteration in range(_MAX_ITER):
        step, error, reached = _sinkhorn_step(kernel, a, b, x)
        better = error < errors[running]
        best[running[better]] = x[better]
        errors[running[better]] = error[better]
        # A step that lowered the objective is taken back, with the history that proposed it.
        is_kept = has_not_fallen(objective, reached)
        new_update = np.where(is_kept[:, None], x + step, update)
        x = np.where(is_kept[:, None], x, last_x)
        objective = np.where(is_kept, reached, objective)
        if iteration:
            history.record(x - last_x, new_update - update)
        history.forget_problems(~is_kept)
        last_x, update = x, new_update
        x = update + clipped(history.extrapolation(update - last_x))
        going = (error > tol) & (objective > -np.inf)
        if not going.any():
            break
        if not going.all():
            history.keep_problems(going)
            state = running, a, b, x, last_x, update, objective
            running, a, b, x, last_x, update, objective = (part[going] for part in state)
    return best, errors


def _sinkhorn_step(kernel: Array, a: Array, b: Array, x: Array) -> tuple[Array, Array, Array]:
    """Return the change of x, the marginal error at x, and the semi-dual objective there over epsilon."""
    x = x - x.max(axis=1, where=b > 0, initial=-np.inf, keepdims=True)
    v = b * np.exp(np.clip(x, _LOWEST_EXPONENT, 0))
    z = np.maximum(v @ kernel.T, 1e-290)
    sums = v * ((a / z) @ kernel)
    step = -np.log(np.divide(sums, b, out=np.ones_like(b), where=b > 0).clip(1e-50))
    return step, np.abs(sums - b).sum(axis=1), np.vecdot(b, x) - np.vecdot(a, np.log(z))
