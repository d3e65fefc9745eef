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
    history = _History(np.sqrt(current.columns.mass) / dual.epsilon)
    milestone, deadline = current.error / 10, dual.budget.used + patience
    while not dual.is_finished(current) and dual.budget.used < deadline:
        leap = history.leap(current)
        longest = np.abs(leap).max() / dual.epsilon
        trial = dual.evaluate(current.columns.potential + leap * (_MAX_LEAP / max(longest, _MAX_LEAP)))
        if longest and not trial.improves_on(current):
            if dual.budget.is_spent:
                break
            history.forget()
            trial = dual.evaluate(current.columns.potential)
        history.record(current, trial)
        current = trial
        if current.error < milestone:
            milestone, deadline = current.error / 10, dual.budget.used + patience
    return current


class _History:
    """Recent changes of Sinkhorn's update and of its residual, from which to predict the fixed point."""

    def __init__(self, scale: Array) -> None:
        self.scale = scale
        self.updates, self.residuals = np.empty((2, _MEMORY, len(scale)))
        self.gram = np.empty((_MEMORY, _MEMORY))
        self.count = 0

    def _residual(self, iterate: Iterate) -> Array:
        return (iterate.columns.potential - iterate.g) * self.scale

    def forget(self) -> None:
        self.count = 0

    def record(self, old: Iterate, new: Iterate) -> None:
        change = self._residual(new) - self._residual(old)
        if not (length := np.sqrt(change @ change)) > 0:
            return
        slot = self.count % _MEMORY
        self.count += 1
        size = min(self.count, _MEMORY)
        self.residuals[slot] = change / length
        self.updates[slot] = (new.columns.potential - old.columns.potential) / length
        self.gram[slot, :size] = self.gram[:size, slot] = self.residuals[:size] @ self.residuals[slot]
        self.gram[slot, slot] += _RIDGE

    def leap(self, iterate: Iterate) -> Array:
        """Return what to add to Sinkhorn's update so that the predicted residual is least."""
        size = min(self.count, _MEMORY)
        mix = np.linalg.solve(self.gram[:size, :size], self.residuals[:size] @ self._residual(iterate))
        return -mix @ self.updates[:size]
