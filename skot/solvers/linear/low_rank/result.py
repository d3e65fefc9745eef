"""A plan of low rank."""

from dataclasses import dataclass

import numpy as np

from skot._memory import require_room
from skot._storage import Versioned
from skot._typing import Array, ArrayLike
from skot._validation import check_values


@dataclass(repr=False, eq=False)
class LowRankTransport(Versioned):
    """A plan `P = Q diag(1 / hub_masses) Rᵀ` that routes all mass through a few hubs.

    `solve_low_rank` returns one, and so does `solve_gromov` with a `rank`.

    Attributes
    ----------
    cost : float
        `<C, P>`, or the Gromov-Wasserstein cost.
    value : float
        The cost and the marginal penalties.
    Q : ndarray of shape (n, rank)
    R : ndarray of shape (m, rank)
        What each source sends to each hub, and each target gets from it.
    marginals : tuple of two ndarrays
        Their row sums, which are `a` and `b` unless those were relaxed.
    hub_masses : ndarray of shape (rank,)
        The column sums of both.
    converged : bool
        Whether the descent came to rest. The marginals hold either way.
    n_iter : int

    Examples
    --------
    >>> from skot import solve_low_rank
    >>> solve_low_rank([[0, 1], [1, 0]], rank=1).plan()
    array([[0.25, 0.25],
           [0.25, 0.25]])
    """

    cost: float
    Q: Array
    R: Array
    hub_masses: Array
    converged: bool
    n_iter: int
    _penalty: float = 0.0

    @property
    def value(self) -> float:
        return self.cost + self._penalty

    @property
    def marginals(self) -> tuple[Array, Array]:
        return self.Q.sum(axis=1), self.R.sum(axis=1)

    def __repr__(self) -> str:
        rank = len(self.hub_masses)
        return f"LowRankTransport(rank={rank}, cost={self.cost:.6g}, converged={self.converged})"

    def plan(self) -> Array:
        """Build the plan."""
        require_room("A plan", (len(self.Q), len(self.R)), 8, "apply and apply_transpose do without it.")
        return self.Q / self.hub_masses @ self.R.T

    def apply(self, V: ArrayLike) -> Array:
        """Return `P @ V` for V of shape (m,) or (m, k), without building P."""
        return self.Q / self.hub_masses @ (self.R.T @ check_values(V, "V", len(self.R)))

    def apply_transpose(self, U: ArrayLike) -> Array:
        """Return `P.T @ U` for U of shape (n,) or (n, k), without building P."""
        return self.R / self.hub_masses @ (self.Q.T @ check_values(U, "U", len(self.Q)))

    def matching(self) -> Array:
        """Return the column that gets the most from each row's main hub, or -1 if the row sends nothing."""
        return np.where(self.Q.any(axis=1), self.R.argmax(axis=0)[self.Q.argmax(axis=1)], -1)
