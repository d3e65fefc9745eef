"""The energy distance (book, 8.2), which has no parameter and so can compare any two mappings."""

from functools import cached_property

from skot._typing import Array
from skot.geometry import PointCloud


class EnergyDistanceTo:
    """`2 E|x - y| - E|x - x'| - E|y - y'|` to one fixed sample. All weights sum to 1."""

    def __init__(self, Y: Array, b: Array) -> None:
        self.Y, self.b = Y, b

    @cached_property
    def _own_term(self) -> float:
        return _mean_distance(self.Y, self.Y, self.b, self.b)

    def __call__(self, X: Array, a: Array) -> float:
        return max(
            2 * _mean_distance(X, self.Y, a, self.b) - _mean_distance(X, X, a, a) - self._own_term, 0.0
        )


def _mean_distance(X: Array, Y: Array, a: Array, b: Array) -> float:
    return PointCloud(X, Y, "euclidean").mean_cost(a, b)
