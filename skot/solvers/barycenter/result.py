"""What barycenter solvers return."""

from typing import Any, NamedTuple

from skot._typing import Array


class Barycenter(NamedTuple):
    points: Array
    weights: Array
    n_iter: int = 1
    error: float = 0.0  # to compare with tol
    structure: Any = None  # of a graph, whose points are then its features
