"""A solved plan on the host, seen from either side. `Transport` and its gradients both compute with it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skot._typing import Array
from skot.geometry.base import Index, fold_weights
from skot.geometry.on_device import average


@dataclass(frozen=True)
class Coupling:
    geometry: Any  # an exact result keeps it only if it is a cloud
    a: Array
    b: Array
    f: Array
    g: Array
    marginals: tuple[Array, Array]
    epsilon: float
    entries: Any  # the plan as a sparse matrix, unless the potentials imply it
    tau: tuple[float, float]
    moved: float | None  # the mass that moves, in a partial problem

    @property
    def T(self) -> "Coupling":
        geometry = self.geometry and self.geometry.T
        entries = None if self.entries is None else self.entries.T
        sides = self.b, self.a, self.g, self.f, self.marginals[::-1]
        return Coupling(geometry, *sides, self.epsilon, entries, self.tau[::-1], self.moved)

    def side_of(self, name: str) -> "Coupling":
        """Return the view in which the named input belongs to the rows."""
        return self.T if name in ("b", "Y") else self

    @cached_property
    def h(self) -> Array:
        return fold_weights(self.g, self.b, self.epsilon)

    def apply(self, table: Array) -> Array:
        if self.entries is not None:
            return self.entries @ table
        return self.marginals[0][:, None] * average(self.geometry, self.h, self.epsilon, table)

    def conditionals(self, rows: Index) -> Array:
        """Return some rows of an entropic plan, each over its mass."""
        return self.geometry.take(rows).kernel_matrix(self.h, self.epsilon, np.float64)[1]
