"""Sinkhorn's iteration, plain or with Anderson acceleration."""

import numpy as np

from skot._arrays import assigned, beside, full, highest, is_foreign, namespace
from skot._typing import Array
from skot.solvers.linear.entropic.semidual import Iterate, SemiDual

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
    history = History(current.columns.mass**0.5 / dual.epsilon)
    milestone, deadline = current.error / 10, dual.budget.used + patience
    while not dual.is_finished(current) and dual.budget.used < deadline:
        leap = history.leap(current.columns.potential - current.g)
        longest = highest(abs(leap)) / dual.epsilon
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
        self.updates, self.residuals = (full(scale, 0, (memory, scale.shape[0])) for _ in range(2))
        self.forget()

    def forget(self) -> None:
        self.count, self.gram = 0, beside(np.eye(self.memory), self.scale)
        if is_foreign(self.scale):
            self.residuals = full(self.residuals, 0)

    @property
    def _size(self) -> int:
        """Other libraries may compile anew for each shape, so they keep the empty slots in."""
        return self.memory if is_foreign(self.scale) else min(self.count, self.memory)

    def record(self, point_change: Array, update_change: Array) -> None:
        change = (update_change - point_change) * self.scale
        if not (length := float(change @ change) ** 0.5) > 0:
            return
        slot, change = self.count % self.memory, change / length
        self.count += 1
        self.residuals = assigned(self.residuals, (slot, ...), change)
        self.updates = assigned(self.updates, (slot, ...), update_change / length)
        used = slice(0, self._size)
        products = assigned(self.residuals[used, :] @ change, slot, 1 + _RIDGE)
        self.gram = assigned(assigned(self.gram, (slot, used), products), (used, slot), products)

    def leap(self, step: Array) -> Array:
        """Return what to add to the update, given the plain step, so that the predicted residual is least."""
        used = slice(0, self._size)
        mix = namespace(step).linalg.solve(
            self.gram[used, used], self.residuals[used, :] @ (step * self.scale)
        )
        return -mix @ self.updates[used, :]
