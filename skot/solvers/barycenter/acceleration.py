"""Faster ways to the projections' fixed point. Each yields every state that it visits, without end."""

import itertools
from collections import deque
from collections.abc import Iterator

import numpy as np

from skot._arrays import anywhere, at_least, at_most, highest, total
from skot._memory import working_memory
from skot._typing import Array
from skot.solvers.barycenter.projections import Projections, State
from skot.solvers.linear.entropic.anderson import History

# No logarithm moves further than this beyond the plain step.
_MAX_LEAP = 3.0
_ASCENT_MEMORY, _SHORTENINGS, _ROUNDING = 10, 4, 1e-13
_LIGHT, _TINY = 1e-3, 1e-200
_ANDERSON_MEMORY, _RESTART, _MAX_GROWTH = 20, 40, 4.0
_STALL, _MAX_ASCENT = 0.4, 500


def ascend(project: Projections, x: Array) -> Iterator[State]:
    """Run L-BFGS on the dual, scaled so that its first step is the plain one. `d` is held."""
    yield (current := project(x))
    n = project.n_atoms
    changes: deque[tuple[Array, Array, float]] = deque(maxlen=_memory(_ASCENT_MEMORY, x))

    def with_d(log_v: Array) -> Array:
        return project.xp.concat([log_v, x[n:]]) if project.debias else log_v

    while True:
        step = _quasi_newton_step(current, changes)
        for k in range(_SHORTENINGS if changes else 0):
            yield (trial := project(with_d(current.x[:n] + step / 3**k)))
            if trial.objective >= current.objective - _ROUNDING * (1 + abs(current.objective)):
                break
        else:
            changes.clear()
            yield (trial := project(with_d(current.update[:n])))
        with np.errstate(invalid="ignore", over="ignore"):
            moved, turned = (trial.x - current.x)[:n], current.gradient - trial.gradient
            if 0 < (curvature := float(moved @ turned)) < np.inf:
                changes.append((moved, turned, curvature))
            else:
                changes.clear()
        current = trial


def _quasi_newton_step(current: State, changes: deque[tuple[Array, Array, float]]) -> Array:
    plain = (current.update - current.x)[: current.gradient.shape[0]]
    if not changes:
        return plain
    with np.errstate(all="ignore"):
        step, factors = 1.0 * current.gradient, []
        for moved, turned, curvature in reversed(changes):
            factors.append(moved @ step / curvature)
            step -= factors[-1] * turned
        inverse, (_, turned, curvature) = 1 / (current.curvature + _TINY), changes[-1]
        step *= inverse * (curvature / (turned @ (inverse * turned)))
        for (moved, turned, curvature), factor in zip(changes, reversed(factors), strict=True):
            step += (factor - turned @ step / curvature) * moved
        # Keep the direction where the mass is. Nothing holds back the rest, so it is cut off instead.
        leap, is_heavy = step - plain, current.curvature > _LIGHT * highest(current.curvature)
        leap *= _MAX_LEAP / highest(abs(leap), is_heavy, _MAX_LEAP)
    return plain + _clipped(leap) if np.isfinite(total(leap)) else plain


def extrapolate(project: Projections, x: Array) -> Iterator[State]:
    """Run Anderson's method, restarted so that residuals are weighed by where the mass now is."""
    yield (current := project(x))
    while True:
        before = current.error
        scale = project.xp.concat([project.masses, project.xp.exp(current.log_weights)]) ** 0.5
        history = History(scale, _memory(_ANDERSON_MEMORY, x))
        for _ in range(_RESTART):
            leap = history.leap(current.update - current.x)
            yield (trial := project(current.update + _clipped(leap)))
            if anywhere(leap != 0) and not trial.error <= _MAX_GROWTH * current.error:
                yield (current := project(current.update))
                break
            history.record(trial.x - current.x, trial.update - current.update)
            current = trial
        # At small epsilon it is the samples' plans that stall, and there the dual shows the way.
        if (gap := total(abs(current.gradient))) > max(before, current.error) * _STALL:
            for current in itertools.islice(ascend(project, current.x), _MAX_ASCENT):  # noqa: B020
                yield current
                if total(abs(current.gradient)) < gap / 10:
                    break


def _clipped(leap: Array) -> Array:
    return at_most(at_least(leap, -_MAX_LEAP), _MAX_LEAP)


def _memory(wanted: int, x: Array) -> int:
    return int(np.clip(working_memory() / (64 * x.shape[0]), 2, wanted))
