"""Symmetric positive definite systems."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import cg, splu

from skot._arrays import full, total
from skot._typing import Array

_MAX_FACTORISED = 2000  # unknowns

Operator = Callable[[Array], Array]


def conjugate_gradients(
    apply: Operator, precondition: Operator, residual: Array, accuracy: float, max_iter: float
) -> Array:
    """Solve from 0, until the L1 residual has shrunk by `accuracy`.

    SciPy's `cg` serves everywhere else. This twin is for the arrays of other libraries, and for marginal
    errors, which are L1 norms.
    """
    goal = accuracy * total(abs(residual))
    x, direction = full(residual, 0), full(residual, 0)
    previous = np.inf
    for _ in range(int(max_iter)):
        if total(abs(residual)) <= goal:
            break
        preconditioned = precondition(residual)
        squared_norm = float(residual @ preconditioned)
        direction = preconditioned + squared_norm / previous * direction
        image = apply(direction)
        if not (curvature := float(direction @ image)) > 0 or not squared_norm > 0:
            break
        x += squared_norm / curvature * direction
        residual = residual - squared_norm / curvature * image
        previous = squared_norm
    return x


def solve_definite(matrix: Any, vector: Array) -> Array:
    """Solve a sparse positive definite system: exactly if it is small and full, and else roughly."""
    if len(vector) <= _MAX_FACTORISED and matrix.nnz > len(vector) ** 3 / 20_000:
        try:
            return linalg.cho_solve(linalg.cho_factor(matrix.toarray(), check_finite=False), vector)
        except linalg.LinAlgError:
            pass
    with np.errstate(all="ignore"):  # A singular system gives no finite step, which the caller rejects.
        return cg(matrix, vector, rtol=1e-3, maxiter=2000, M=sparse.diags_array(1 / matrix.diagonal()))[0]


def factorise(matrix: Any) -> Any:
    """Factorise a symmetric positive definite matrix, with no pivoting."""
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
