"""What barycenter solvers return."""

from typing import NamedTuple

from skot._typing import Array


class Barycenter(NamedTuple):
    points: Array
    weights: Array
    n_iter: int = 1
    error: float = 0.0  # to compare with tol
