"""The result of a co-optimal transport problem."""

from dataclasses import dataclass
from typing import Any

from skot._storage import Versioned
from skot.solvers.linear.transport import Transport


@dataclass(repr=False, eq=False)
class CoTransport(Versioned):
    """A plan P between the rows of two tables, and a plan Q between their columns, from `solve_coot`.

    Attributes
    ----------
    cost : float
        `Σ (X_ik - Y_jl)² P_ij Q_kl`, plus any `row_cost` and `column_cost` under their plans.
    value : float
        The cost, the entropic terms and the marginal penalties.
    row_plan : matrix of shape (n, m)
    column_plan : matrix of shape (n_features, n_target_features)
        P and Q: each a `scipy.sparse.csr_array` when exact, and else an ndarray.
    rows, columns : Transport
        The last linear problem that each plan solved, with its `marginals`, `apply` and `matching`.
    converged : bool
        Whether both plans meet their marginals, and the descent has come to rest.
    n_iter : int
        The rounds of the best descent.

    Examples
    --------
    >>> from skot import solve_coot
    >>> solve_coot([[0, 1], [5, 9]], [[9, 5], [1, 0]]).columns.matching()
    array([1, 0])
    """

    cost: float
    value: float
    rows: Transport
    columns: Transport
    converged: bool
    n_iter: int

    def __repr__(self) -> str:
        return f"CoTransport(cost={self.cost:.6g}, converged={self.converged})"

    @property
    def row_plan(self) -> Any:
        return self.rows.plan()

    @property
    def column_plan(self) -> Any:
        return self.columns.plan()
