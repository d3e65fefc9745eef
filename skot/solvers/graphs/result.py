"""The result of a flow problem."""

from dataclasses import dataclass

from skot._storage import Versioned
from skot._typing import Array


@dataclass(repr=False, eq=False)
class Flow(Versioned):
    """The cheapest flow from `a` to `b`, as `solve_graph` and `solve_beckmann` return it.

    With vector-valued masses, `flow` and `potential` have one more axis, at the end.

    Attributes
    ----------
    cost : float
        The distance W1, or the flat norm if mass may be created.
    edges : ndarray of shape (n_edges, 2)
        Each edge once. On a grid its shape is (..., n_axes, 2): from each node to the next along each
        axis, by flat position, or to itself at the border.
    flow : ndarray of shape (n_edges,), or (..., n_axes)
        The mass that runs from each edge's first node to its second; negative the other way.
    potential : ndarray of shape (n_nodes,), or the grid's shape
        It falls along the flow, by no more than the distance, and `Σ potential · (a - b)` is the cost.
    marginal_error : float
        The L1 error of the mass that each node sends, over that of `a - b`.
    converged : bool
        Whether that error and the relative duality gap are within `tol`.
    n_iter : int

    Examples
    --------
    >>> from skot import solve_graph
    >>> found = solve_graph([[0, 2], [2, 0]], [0, 1], [1, 0])
    >>> found.cost, found.edges, found.flow
    (2.0, array([[0, 1]]), array([-1.]))
    """

    cost: float
    edges: Array
    flow: Array
    potential: Array
    marginal_error: float
    converged: bool
    n_iter: int

    def __repr__(self) -> str:
        return f"Flow(cost={self.cost:.6g}, converged={self.converged})"
