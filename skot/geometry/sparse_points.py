"""Costs between sparse rows, from their products."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import row_norms

from skot._typing import Array, ArrayLike
from skot._validation import as_points, check_finite, check_magnitude
from skot.backends.compiled.costs import CANCELLATION

SPARSE_METRICS = "sqeuclidean", "euclidean", "cosine"


def check_sparse_points(values: ArrayLike, name: str) -> Any:
    """Return a private CSR copy."""
    is_matrix = sparse.issparse(values) and values.ndim == 2
    rows = sparse.csr_array(values if is_matrix else as_points(values, name), copy=True)
    if rows.dtype.kind not in "biuf" or 0 in rows.shape:
        raise ValueError(f"{name} must have rows of real numbers; got {rows.dtype}, in shape {rows.shape}.")
    rows = rows if rows.dtype == np.float32 else rows.astype(np.float64, copy=False)
    rows.sum_duplicates()
    check_finite(rows.data, name)
    check_magnitude(np.append(rows.data, 0), name)
    return rows


def prepared(rows: Any, metric: Any) -> Any:
    """Return rows in float64, and of unit length for the cosine."""
    rows = rows.astype(np.float64, copy=False)
    if metric != "cosine":
        return rows
    lengths = row_norms(rows)
    return sparse.diags_array(1 / np.where(lengths > 0, lengths, 1)) @ rows


class SparseCosts:
    """Computes the costs from any rows to these targets. All rows have been `prepared`."""

    def __init__(self, targets: Any, metric: Any) -> None:
        self._targets = targets
        self._transposed = targets.T.tocsr()
        self._squares = row_norms(targets, squared=True)
        self._metric = metric

    def block(self, rows: Any) -> Array:
        lengths = row_norms(rows, squared=True)[:, None] + self._squares
        products = (rows @ self._transposed).toarray()
        costs = 1 - products if self._metric == "cosine" else lengths - 2 * products
        i, j = np.nonzero(costs < CANCELLATION * lengths)
        costs = np.sqrt(np.abs(costs)) if self._metric == "euclidean" else costs
        costs[i, j] = self.pairs(rows[i], j)
        return costs

    def pairs(self, rows: Any, columns: Array) -> Array:
        """Return the cost from each row to its own target."""
        if not len(columns):
            return np.zeros(0)
        squares = row_norms(rows - self._targets[columns], squared=True)
        if self._metric == "cosine":
            return np.where(row_norms(rows) * self._squares[columns] > 0, squares / 2, 1.0)
        return np.sqrt(squares) if self._metric == "euclidean" else squares
