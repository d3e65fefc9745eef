"""The results of problems in time."""

from dataclasses import dataclass

from skot._storage import Versioned
from skot._typing import Array


@dataclass(repr=False, eq=False)
class DynamicTransport(Versioned):
    """A path of least action between two masses on a grid, as `solve_dynamic` returns it.

    Attributes
    ----------
    cost : float
        The action: by default, W2 squared.
    masses : ndarray of shape (n_steps + 1, ...)
        Evenly spaced frames, from `a` at time 0 to `b` at time 1.
    momentum : ndarray of shape (n_steps, ..., n_axes)
        Each cell's mass times its velocity, halfway between two frames.
    source : ndarray of shape (n_steps, ...)
        The mass that each cell gains from growth, for a unit of time. It is 0 without `tau`.
    error : float
        How far the path is from both conserving mass and having the least action, over the mass.
    converged : bool
        Whether that is within `tol`.
    n_iter : int

    Examples
    --------
    >>> from skot import solve_dynamic
    >>> solve_dynamic([1, 2, 1], [1, 2, 1], n_steps=2).masses.round(6)
    array([[1., 2., 1.],
           [1., 2., 1.],
           [1., 2., 1.]])
    """

    cost: float
    masses: Array
    momentum: Array
    source: Array
    error: float
    converged: bool
    n_iter: int

    def __repr__(self) -> str:
        shape = self.masses.shape
        return f"DynamicTransport(shape={shape}, cost={self.cost:.6g}, converged={self.converged})"
