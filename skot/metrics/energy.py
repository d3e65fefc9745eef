"""The squared energy distance to one sample. It has no parameter, and so can compare any two mappings."""

import numpy as np

from skot._typing import Array
from skot.measures.collection import stack_clouds
from skot.metrics.discrepancy import Energy

_ENERGY, _FIRST = Energy(squared=True), np.zeros(1, np.int64)


class EnergyDistanceTo:
    """The target's own term is computed once, on first use."""

    def __init__(self, Y: Array, b: Array) -> None:
        self.target = stack_clouds([(Y, b)])

    def __call__(self, X: Array, a: Array) -> float:
        if self.target.summaries is None:
            self.target = _ENERGY.prepared_here(self.target)
        return float(
            _ENERGY.between(_ENERGY.prepared_here(stack_clouds([(X, a)])), self.target, _FIRST, _FIRST)[0]
        )
