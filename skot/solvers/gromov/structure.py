"""The distances within one space, and the products with them that a gradient needs."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import xlogy

from skot._arrays import beside
from skot._memory import require_room
from skot._typing import Array, ArrayLike
from skot._validation import check_distances, check_masses, check_structure
from skot.backends import Formula
from skot.geometry import CostMatrix, PointCloud
from skot.geometry.base import Geometry, Index
from skot.geometry.reg_unit import INFLATION, without_outliers
from skot.measures.graph import Graph
from skot.solvers.closed_form.quantiles import row_quantile_means

N_QUANTILES = 32  # in a point's profile of distances


class Structure(ABC):
    """A square matrix D, with a mass on each of its points."""

    geometry: Geometry
    masses: Array
    is_symmetric = True

    @property
    def T(self) -> "Structure":
        return self

    @abstractmethod
    def after(self, rows: Any) -> Array:
        """Return `rows @ D.T`, for dense or sparse rows."""

    @abstractmethod
    def before(self, rows: Array, at: Index) -> Array:
        """Return `D[:, at] @ rows`."""

    @abstractmethod
    def squares_times(self, masses: Array) -> Array:
        """Return `D**2 @ masses`."""

    @abstractmethod
    def take(self, points: Array, masses: Array) -> "Structure":
        """Return the structure among some of the points, with new masses."""

    @property
    def shares(self) -> Array:
        return self.masses / self.masses.sum()

    @cached_property
    def deviation(self) -> float:
        """The standard deviation of the entries, unless outliers make most of it; 0 if only rounding."""
        whole = self._deviation(self.shares)
        bulk = without_outliers(self._medians, self.shares)
        inner = self._deviation(bulk) if np.count_nonzero(bulk) < np.count_nonzero(self.shares) else whole
        return inner if 0 < INFLATION * inner < whole else whole

    @property
    def _medians(self) -> Array:
        return np.abs(self.profiles[:, N_QUANTILES // 2])

    def _deviation(self, a: Array) -> float:
        square = a @ self.squares_times(a)
        variance = square - (self.after(a[None])[0] @ a) ** 2
        return float(np.sqrt(variance)) if variance > 1e-12 * square else 0.0

    @property
    def mean_square(self) -> float:
        return float(self.shares @ self.squares_times(self.shares))

    @cached_property
    def profiles(self) -> Array:
        """Each point's quantiles of its distances to the others."""
        geometry, a = self.geometry, self.shares
        tiles = geometry.map_tiles(lambda rows: (row_quantile_means(geometry.block(rows), a, N_QUANTILES), 0))
        return np.concatenate(tiles[0])

    def among(self, points: Array) -> Array:
        return self.geometry.take(points, points).matrix()


class Stored(Structure):
    def __init__(self, matrix: Array, masses: Array) -> None:
        self.matrix = np.ascontiguousarray(matrix, np.float64)
        self.masses = masses
        self.geometry = CostMatrix(self.matrix)
        # Distances computed in floating point are often symmetric only to rounding.
        self.is_symmetric = np.abs(self.matrix - self.matrix.T).max() <= 1e-14 * np.abs(self.matrix).max()

    @cached_property
    def _reversed(self) -> "Stored":
        return Stored(self.matrix.T, self.masses)

    @property
    def T(self) -> "Stored":
        return self if self.is_symmetric else self._reversed

    def after(self, rows: Any) -> Array:
        return rows @ self.T.matrix

    def before(self, rows: Array, at: Index) -> Array:
        return self.T.matrix[at].T @ rows

    def squares_times(self, masses: Array) -> Array:
        return np.einsum("ik,ik,k->i", self.matrix, self.matrix, masses)

    def take(self, points: Array, masses: Array) -> "Stored":
        return Stored(self.among(points), masses)


class UnderKL(Stored):
    """One side of the loss `x log(x / y) - x + y` (Peyré, Cuturi and Solomon, 2016).

    Like the square, that is a term in x and one in y, less twice a product. `matrix` holds this side's factor
    of the product, and `own` takes the place of its squares. The geometry keeps the distances themselves.
    """

    def __init__(self, distances: Stored, floor: float | None) -> None:
        """The second side has a `floor`, which stands for its zeros."""
        self.distances, self.floor = distances, floor
        self.masses = distances.masses
        self.geometry = distances.geometry
        self.is_symmetric = distances.is_symmetric
        D = distances.matrix
        self.matrix = D if floor is None else np.log(np.maximum(D, floor)) / 2
        self.own = xlogy(D, D) - D if floor is None else D

    @cached_property
    def _reversed(self) -> "UnderKL":
        return UnderKL(self.distances.T, self.floor)

    def squares_times(self, masses: Array) -> Array:
        return self.own @ masses

    def take(self, points: Array, masses: Array) -> "UnderKL":
        return UnderKL(self.distances.take(points, masses), self.floor)

    def _deviation(self, a: Array) -> float:
        return Stored(self.matrix, self.masses)._deviation(a)

    @property
    def mean_square(self) -> float:
        return float(self.shares @ self.distances.matrix @ self.shares)


class Uploaded:
    """The products of a structure, on a device."""

    def __init__(self, matrix: Any, is_symmetric: bool) -> None:
        self.matrix, self.is_symmetric = matrix, is_symmetric

    @classmethod
    def of(cls, structure: Structure, like: Any) -> "Uploaded":
        advice = "backend='numba' may not need it."
        require_room("On a device, a structure", structure.geometry.sizes, 8, advice)
        return cls(beside(structure.geometry.matrix(), like), bool(structure.is_symmetric))

    @property
    def T(self) -> "Uploaded":
        return Uploaded(self.matrix.T, self.is_symmetric)

    def after(self, rows: Any) -> Any:
        return rows @ self.matrix.T

    def before(self, rows: Any, at: Index) -> Any:
        return self.matrix @ rows

    def squares_times(self, masses: Any) -> Any:
        return self.matrix**2 @ masses


class Factored(Structure):
    """Squared Euclidean distances, as `F @ J @ F.T`. A row of F is a centred point, its square, and 1."""

    geometry: PointCloud

    def __init__(self, cloud: PointCloud, masses: Array) -> None:
        self.geometry, self.masses = cloud, masses
        points = cloud.X - self.shares @ cloud.X.astype(np.float64)
        d = cloud.X.shape[1]
        self.F = np.c_[points, np.einsum("ij,ij->i", points, points), np.ones(len(points))]
        self.J = np.diag(np.r_[np.full(d, -2.0), 0, 0])
        self.J[d, d + 1] = self.J[d + 1, d] = 1

    def after(self, rows: Any) -> Array:
        return (rows @ self.F) @ self.J @ self.F.T

    def before(self, rows: Array, at: Index) -> Array:
        return self.F @ (self.J @ (self.F[at].T @ rows))

    def squares_times(self, masses: Array) -> Array:
        return np.einsum("ij,ij->i", self.F @ (self.J @ (self.F.T * masses) @ self.F @ self.J), self.F)

    def take(self, points: Array, masses: Array) -> "Factored":
        return Factored(self.geometry.take(points, points), masses)


def read_structure(
    D: Any, masses: ArrayLike, name: str, masses_name: str, may_factor: bool = True
) -> Structure:
    if isinstance(D, Graph):
        raise ValueError(f"{name} is a Graph: pass its structure, or call gromov_wasserstein_distance.")
    if not isinstance(D, Geometry):
        D = check_structure(D, name)
    elif D.sizes[0] != D.sizes[1] or (isinstance(D, PointCloud) and not _has_one_side(D)):
        raise ValueError(f"{name} must be the cost from some points to themselves, as PointCloud(X, X) is.")
    size = D.sizes[0] if isinstance(D, Geometry) else len(D)
    masses = check_masses(masses, masses_name, size, f"{name} has {size} points")
    is_squared = isinstance(D, PointCloud) and D.formula == Formula.SQEUCLIDEAN
    if may_factor and is_squared and D.X.shape[1] < size // 4:
        check_distances(np.ptp(D.X.astype(np.float64), axis=0) ** 2, name)
        return Factored(D, masses)
    if isinstance(D, Geometry):
        require_room(name, D.sizes, 8, "Under the square loss, metric='sqeuclidean' needs no such matrix.")
        D = check_structure(D.matrix(), name)
    return Stored(D, masses)


def _has_one_side(cloud: PointCloud) -> bool:
    return not (cloud.X != cloud.Y).sum()
