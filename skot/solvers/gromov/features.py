"""The linear term of a fused problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skot._typing import Array
from skot._validation import as_floats, check_finite
from skot.backends import Formula
from skot.geometry import PointCloud
from skot.geometry.base import Geometry


@dataclass(frozen=True)
class FactoredMatrix:
    """`left @ right.T`, with the few operations of an array that low-rank plans need."""

    left: Array
    right: Array
    __array_ufunc__ = None  # NumPy then leaves `rows @ self` to this class.

    @property
    def T(self) -> "FactoredMatrix":
        return FactoredMatrix(self.right, self.left)

    def __rmatmul__(self, rows: Array) -> Array:
        return (rows @ self.left) @ self.right.T

    def __getitem__(self, mesh: tuple[Array, Array]) -> "FactoredMatrix":
        return FactoredMatrix(self.left[mesh[0].ravel()], self.right[mesh[1].ravel()])

    def toarray(self) -> Array:
        return self.left @ self.right.T


def read_features(
    cost: Any, weight: float, shape: tuple[int, int], may_factor: bool
) -> Array | FactoredMatrix:
    """Return the weighted cost."""
    cost = cost if isinstance(cost, Geometry) else as_floats(cost, "feature_cost")
    if (found := cost.sizes if isinstance(cost, Geometry) else cost.shape) != shape:
        raise ValueError(f"feature_cost has shape {found}, but D1 and D2 call for {shape}.")
    if may_factor and isinstance(cost, PointCloud) and cost.formula == Formula.SQEUCLIDEAN:
        centre = cost.Y.mean(axis=0, dtype=np.float64)
        x, y = cost.X - centre, cost.Y - centre
        left = np.c_[-2 * x, np.vecdot(x, x), np.ones(len(x))]
        return FactoredMatrix(weight * left, np.c_[y, np.ones(len(y)), np.vecdot(y, y)])
    matrix = cost.matrix() if isinstance(cost, Geometry) else cost.astype(np.float64)
    check_finite(matrix, "feature_cost")
    return np.multiply(matrix, weight, out=matrix)
