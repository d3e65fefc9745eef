"""Sinkhorn's iteration, plain or with Anderson acceleration."""

import numpy as np

from skot._typing import Array
from skot.solvers.entropic.semidual import Iterate, SemiDual

_MEMORY = 20
_RIDGE = 1e-10
# The longest leap beyond Sinkhorn's own step, in units of epsilon.
_MAX_LEAP = 10.0


def iterate_plainly(dual: SemiDual, current: Iterate) -> Iterate:
    while not dual.is_finished(current):
        current = dual.evaluate(current.columns.potential)
    return current


def accelerate(dual: SemiDual, current: Iterate, patience: int) -> Iterate:
    """Iterate until done, or until `patience` iterations fail to cut the error tenfold."""
    history = History(np.sqrt(current.columns.mass) / dual.epsilon)
    milestone, deadline = current.error / 10, dual.budget.used + patience
    while not dual.is_finished(current) and dual.budget.used < deadline:
        leap = history.leap(current.columns.potential - current.g)
        longest = np.abs(leap).max() / dual.epsilon
        trial = dual.evaluate(current.columns.potential + leap * (_MAX_LEAP / max(longest, _MAX_LEAP)))
        if longest and not trial.improves_on(current):
            if dual.budget.is_spent:
                break
            history.forget()
            trial = dual.evaluate(current.columns.potential)
        history.record(trial.g - current.g, trial.columns.potential - current.columns.potential)
        current = trial
        if current.error < milestone:
            milestone, deadline = current.error / 10, dual.budget.used + patience
    return current


class History:
    """Recent changes of an iteration's update and of its residual, from which to predict the fixed point."""

    def __init__(self, scale: Array, memory: int = _MEMORY) -> None:
        self.scale, self.memory = scale, memory
        self.updates, self.residuals = np.empty((2, memory, len(scale)))
        self.gram = np.empty((memory, memory))
        self.count = 0

    def forget(self) -> None:
        self.count = 0

    def record(self, point_change: Array, update_change: Array) -> None:
        change = (update_change - point_change) * self.scale
        if not (length := np.sqrt(change @ change)) > 0:
            return
        slot = self.count % self.memory
        self.count += 1
        size = min(self.count, self.memory)
        np.divide(change, length, out=self.residuals[slot])
        np.divide(update_change, length, out=self.updates[slot])
        self.gram[slot, :size] = self.gram[:size, slot] = self.residuals[:size] @ self.residuals[slot]
        self.gram[slot, slot] += _RIDGE

    def leap(self, step: Array) -> Array:
        """Return what to add to the update, given the plain step, so that the predicted residual is least."""
        size = min(self.count, self.memory)
        mix = np.linalg.solve(self.gram[:size, :size], self.residuals[:size] @ (step * self.scale))
        return -mix @ self.updates[:size]
