"""Douglas-Rachford splitting of the continuity equation and the action (Peyré and Cuturi, 2019, §7.3)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import zoom

from skot._typing import Array
from skot.backends.compiled.jit import vectorised
from skot.backends.threads import map_and_sum, row_slices, thread_count
from skot.solvers.dynamic.staggered import Continuity

_RELAXATION = 1.8  # over-relaxation; Douglas-Rachford converges below 2
_CHECK_EVERY = 10
_STEP = 1.0  # of the proximal map, in units where density and speed are about 1
_MIN_COARSENED_CELLS = 2**14
_MIN_COARSENED_AXIS = 16
_RUN_CELLS = 2**15


class Path(NamedTuple):
    centres: Array  # the density, the momenta and any source, at the cells' centres in time and space
    frames: Array
    action: float
    error: float
    n_iter: int


class Splitting:
    """Its state is a path whose lead on its own projection is the multiplier of the constraint."""

    def __init__(
        self, a: Array, b: Array, steps: list[float], n_steps: int, growth: float, mobility: float
    ) -> None:
        self.a, self.b = a, b
        self.steps = steps
        self.growth = growth
        self.mobility = mobility
        self.continuity = Continuity(a, b, steps, n_steps, growth)
        self.frames = np.linspace(a, b, n_steps + 1)
        self.centres = np.zeros((1 + a.ndim + bool(growth), n_steps, *a.shape))
        self.centres[0] = (self.frames[:-1] + self.frames[1:]) / 2

    def _start_from_coarser(self, tol: float, max_iter: int) -> None:
        n_steps, *shape = (n // 2 if n >= _MIN_COARSENED_AXIS else n for n in self.continuity.shape)
        if self.centres[0].size < _MIN_COARSENED_CELLS or (n_steps, *shape) == self.continuity.shape:
            return
        # The small constant keeps a peak that falls between the coarse cells from leaving no mass.
        a, b = (_resized(end + 1e-9 * end.mean(), shape) for end in (self.a, self.b))
        steps = list(np.multiply(self.steps, self.a.shape) / shape)
        a, b = a * (self.a.mean() / a.mean()), b * (self.b.mean() / b.mean())
        coarse = Splitting(a, b, steps, n_steps, self.growth, self.mobility)
        coarse.solve(tol, max_iter)
        self.centres = np.array([_resized(part, self.continuity.shape) for part in coarse.centres])
        self.frames[1:-1] = _resized(coarse.frames, self.frames.shape)[1:-1]

    def solve(self, tol: float, max_iter: int) -> Path:
        mass = self.centres[0].sum()
        self._start_from_coarser(tol, max_iter)
        centres, frames = self.centres, self.frames
        error = math.inf
        projected, proximal = np.empty_like(centres), np.empty_like(centres)
        tables = [one.reshape(len(centres), -1) for one in (centres, projected, proximal)]
        runs = row_slices(centres[0].size, 1 + centres[0].size // _RUN_CELLS)
        n_threads = thread_count()
        for n_iter in range(1, max_iter + 1):
            conserving = self.continuity.project(centres, frames, projected)[0]
            map_and_sum(lambda run: (_relax(*tables, run.start, run.stop, self.mobility), 0), runs, n_threads)
            gaps = np.maximum(2 * conserving - frames, 0) - conserving  # No frame may be negative.
            frames += _RELAXATION * gaps
            if n_iter % _CHECK_EVERY == 0 or n_iter == max_iter:
                error = float((np.abs(proximal - projected).sum() + np.abs(gaps).sum()) / mass)
                if error <= tol:
                    break
        # The Lagrangian's error is of second order, unlike the action's.
        action = np.sum(np.sum(proximal[1:] ** 2, axis=0) / proximal[0] ** self.mobility)
        constraint_term = np.vdot(centres - projected, proximal - projected)
        constraint_term += np.vdot(frames - conserving, gaps)
        action += constraint_term / _STEP
        return Path(proximal, conserving, max(action, 0) / (len(frames) - 1), error, n_iter)


def _resized(values: Array, shape: Sequence[int]) -> Array:
    return zoom(values, np.divide(shape, values.shape), order=1, mode="nearest", grid_mode=True)


@vectorised
def _relax(state: Array, projected: Array, proximal: Array, first: int, last: int, mobility: float) -> None:
    """Apply the action's proximal map to the reflected state, and move the state by the gap."""
    for cell in range(first, last):
        wanted = 2 * projected[0, cell] - state[0, cell]
        squares = 0.0
        for k in range(1, len(state)):
            proximal[k, cell] = 2 * projected[k, cell] - state[k, cell]
            squares += proximal[k, cell] ** 2
        density = proximal[0, cell] = _proximal_density(wanted, squares, mobility)
        weight = density if mobility == 1 else density**mobility
        for k in range(len(state)):
            proximal[k, cell] *= weight / (weight + 2 * _STEP) if k else 1.0
            state[k, cell] += _RELAXATION * (proximal[k, cell] - projected[k, cell])


@vectorised
def _proximal_density(wanted: float, squares: float, mobility: float) -> float:
    """The action's slope is convex in the density and falls, so Newton's method rises to the root."""
    density = max(wanted, 1e-12)
    for _ in range(60):
        weight = density if mobility == 1 else density**mobility
        slope = _STEP * mobility * squares * weight / (density * (weight + 2 * _STEP) ** 2)
        rise = wanted + slope - density
        if rise <= 1e-9 * density:
            break
        elasticity = 1 - mobility + 2 * mobility * weight / (weight + 2 * _STEP)
        density += rise / (1 + slope / density * elasticity)
    return density
