"""What a backend offers.

Throughout, `h` holds one potential for each column, with its log-weight folded in (-inf for no weight):

    softmin_i = -epsilon log Σ_j exp((h_j - C_ij) / epsilon)
    Q_ij      = exp((softmin_i + h_j - C_ij) / epsilon)          each row of this *kernel* sums to 1

A row with no allowed column has an infinite soft-min and a zero kernel row.
"""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol

from skot._typing import Array


class Formula(IntEnum):
    STORED = 0
    SQEUCLIDEAN = 1
    EUCLIDEAN = 2
    CITYBLOCK = 3
    COSINE = 4  # of vectors that already have unit length


class CostRows(NamedTuple):
    """A few whole rows of a cost matrix, given by their values or by how to compute them."""

    formula: Formula
    left: Any  # (n_rows, n_columns) stored costs, or (n_rows, d) points
    right: Any = None  # (d, n_columns) points, transposed so that loops over columns vectorise
    norms: Any = None  # the squared lengths of those, where matrix products need them


class Backend(Protocol):
    def block(self, rows: CostRows) -> Array:
        """Return the costs. The caller must not write to them."""

    def softmin(self, rows: CostRows, h: Array, epsilon: float) -> Array:
        """Return each row's soft-min."""

    def sweep(
        self, rows: CostRows, h: Array, epsilon: float, mass: Array, with_cost: bool
    ) -> tuple[Array, Array, Array]:
        """Return the soft-mins, `mass @ Q`, and each row's mean cost under Q (zeros unless asked for)."""

    def kernel(self, rows: CostRows, h: Array, epsilon: float, out: Array) -> Array:
        """Write Q into `out`, of either precision, and return the soft-mins."""

    def sparse_kernel(
        self, rows: CostRows, h: Array, epsilon: float, cutoff: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Keep the entries of Q above `exp(cutoff_j)` times their row's largest, and renormalise.

        Returns the soft-mins, the number kept in each row, their columns and their values.
        """

    def product(self, kernel: Any, v: Array) -> Array:
        """Return `kernel @ v`, summed in float64, for a dense or CSR kernel."""

    def transposed_product(self, kernel: Any, u: Array) -> Array:
        """Return `u @ kernel`, likewise."""

    def round_trip(self, kernel: Any, v: Array, w: Array, divide: bool) -> tuple[Array, Array]:
        """Return `z = kernel @ v`, and `(w / z) @ kernel` or `(w * z) @ kernel`; w / 0 counts as 0."""

    def cheapest(self, rows: CostRows, g: Array, k: int, ceiling: Array) -> tuple[Array, Array]:
        """Find in each row the k least `C_ij - g_j` that are below `ceiling_i`, least first.

        Returns their columns and costs C_ij as (n_rows, k) arrays, padded with -1 and inf.
        """

    def axis_softmin(self, lines: Array, costs: Array, epsilon: float) -> Array:
        """Return `out[i, l]`, the soft-min over j of `costs[i, j] - lines[l, j]`."""

    def axis_min(self, lines: Array, costs: Array) -> tuple[Array, Array]:
        """Return the hard minimum of the same, and the j that attains it."""
