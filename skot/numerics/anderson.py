"""Anderson acceleration of a fixed-point iteration on logarithms, in any array library."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from scipy.linalg import lapack

from skot._arrays import assigned, at_least, at_most, beside, full, is_foreign, namespace, quotient
from skot._typing import Array

MEMORY = 20  # past steps
# No logarithm is extrapolated further than this beyond the plain step: the linear model fails there.
MAX_EXTRAPOLATION = 3.0
# Keeps the Gram matrix invertible when residuals are nearly parallel.
_RIDGE = 1e-10


class Point(Protocol):
    """What one plain iteration makes of the vector `x`."""

    @property
    def x(self) -> Array: ...

    @property
    def update(self) -> Array: ...

    @property
    def error(self) -> float: ...

    def is_no_worse_than(self, other: Self) -> bool: ...


AnyPoint = TypeVar("AnyPoint", bound=Point)


def anderson(
    visit: Callable[[Array], AnyPoint],
    current: AnyPoint,
    scale: Array,
    unit: float = 1.0,
    memory: int = MEMORY,
) -> Iterator[AnyPoint]:
    """Yield the current point after each call of `visit`, without end.

    `x / unit` are logarithms, whose residuals are weighted by `scale`. An extrapolation that does worse is
    replaced by the plain step, and the history that proposed it is forgotten.
    """
    history = History(scale, memory)
    while True:
        trial = visit(current.update + clipped(history.extrapolation(current.update - current.x), unit))
        if history.count and not trial.is_no_worse_than(current):
            yield current
            history.forget()
            trial = visit(current.update)
        yield trial
        history.record(trial.x - current.x, trial.update - current.update)
        current = trial


def clipped(extrapolation: Array, unit: float = 1.0) -> Array:
    return at_most(at_least(extrapolation, -MAX_EXTRAPOLATION * unit), MAX_EXTRAPOLATION * unit)


class History:
    """Recent changes of the update and of the residual. A leading axis of `scale` holds separate problems."""

    def __init__(self, scale: Array, memory: int) -> None:
        self.scale = scale
        self.memory = memory
        self.updates = full(scale, 0, (*scale.shape[:-1], memory, scale.shape[-1]))
        self.residuals = full(self.updates, 0)
        self.forget()

    def forget(self) -> None:
        self.count = 0
        self.gram = beside(np.tile(np.eye(self.memory), (*self.scale.shape[:-1], 1, 1)), self.scale)
        if is_foreign(self.scale):
            self.residuals = full(self.residuals, 0)

    def forget_problems(self, mask: Array) -> None:
        self.residuals[mask] = 0
        self.gram[mask] = np.eye(self.memory)

    def keep_problems(self, mask: Array) -> None:
        for name in ("scale", "updates", "residuals", "gram"):
            setattr(self, name, getattr(self, name)[mask])

    @property
    def _slots(self) -> slice:
        """Other libraries may compile anew for each shape, so they keep the empty slots in."""
        return slice(0, self.memory if is_foreign(self.scale) else min(self.count, self.memory))

    def record(self, x_change: Array, update_change: Array) -> None:
        xp = namespace(x_change)
        change = (update_change - x_change) * self.scale
        normaliser = quotient(1.0, xp.vecdot(change, change)[..., None] ** 0.5, 0.0)
        change = change * normaliser
        slot = self.count % self.memory
        self.count += 1
        self.residuals = assigned(self.residuals, (..., slot, slice(None)), change)
        self.updates = assigned(self.updates, (..., slot, slice(None)), update_change * normaliser)
        slots = self._slots
        products = (self.residuals[..., slots, :] @ change[..., None])[..., 0]
        products = assigned(products, (..., slot), 1 + _RIDGE)
        self.gram = assigned(assigned(self.gram, (..., slot, slots), products), (..., slots, slot), products)

    def extrapolation(self, residual: Array) -> Array:
        """Return what to add to the update so that the predicted residual is least."""
        if not self.count:
            return full(residual, 0)
        slots = self._slots
        products = self.residuals[..., slots, :] @ (residual * self.scale)[..., None]
        return -(_solve(self.gram[..., slots, slots], products).mT @ self.updates[..., slots, :])[..., 0, :]


def _solve(matrix: Any, columns: Any) -> Any:
    if matrix.ndim == 2 and not is_foreign(matrix):  # NumPy's checks take longer than so small a solve.
        return lapack.dgesv(matrix, columns)[2]
    return namespace(matrix).linalg.solve(matrix, columns)
