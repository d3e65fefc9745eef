import numpy as np

from skot._typing import Array, ArrayLike
from skot._validation import as_floats, check_count, check_finite, check_number, check_positive_matrices
from skot.numerics.spectral import covariance_root
from skot.numerics.stopping import warn_unless_converged
from skot.solvers.linear.problem import have_one_total

_SINGULAR = 1e-14  # the least singular value, as a share of the largest
_MAX_CONDITION = 1e12


def scale_operator(
    kraus: ArrayLike, A: ArrayLike = None, B: ArrayLike = None, *, tol: float = 1e-6, max_iter: int = 10_000
) -> tuple[Array, Array]:
    """Scale a positive operator to given marginals: Sinkhorn's iteration, with matrices for histograms.

    It finds L and R such that the matrices `M_k = L K_k Rᵀ` have `Σ M_k M_kᵀ = A` and `Σ M_kᵀ M_k = B`, by
    Gurvits's alternation (Peyré and Cuturi, *Computational Optimal Transport*, 10.5).

    Parameters
    ----------
    kraus : array-like of shape (k, n, m)
        The real matrices K_k of the operator `X -> Σ K_k X K_kᵀ`.
    A : array-like of shape (n, n), default=None
    B : array-like of shape (m, m), default=None
        Positive definite, with equal traces. None is a multiple of the identity, with trace 1.
    tol : float, default=1e-6
        The trace norm of the marginals' errors, over their trace.
    max_iter : int, default=10_000

    Returns
    -------
    L : ndarray of shape (n, n)
    R : ndarray of shape (m, m)

    Raises
    ------
    ValueError
        If the scalings become singular, as they do when none exists.

    Examples
    --------
    >>> import numpy as np
    >>> from skot import scale_operator
    >>> kraus = np.array([[[1, 2], [0, 1]], [[0, 1], [3, 0]]])
    >>> L, R = scale_operator(kraus)
    >>> scaled = L @ kraus @ R.T
    >>> bool(np.allclose((scaled @ scaled.mT).sum(axis=0), np.eye(2) / 2, atol=1e-6))
    True
    """
    operators = as_floats(kraus, "kraus").astype(np.float64)
    tol = check_number(tol, "tol", positive=True)
    if operators.ndim != 3 or not operators.size:
        raise ValueError(f"kraus must have shape (k, n, m); got {operators.shape}.")
    check_finite(operators, "kraus")
    goals = [_check_goal(*side) for side in zip((A, B), "AB", operators.shape[1:], strict=True)]
    if not have_one_total(*(traces := [float(np.trace(goal)) for goal in goals])):
        raise ValueError(f"A and B have different traces: {traces}.")
    goals[1] *= traces[0] / traces[1]
    roots = list(map(covariance_root, goals))
    scalings = [np.eye(len(goal)) for goal in goals]
    for n_iter in range(1, check_count(max_iter, "max_iter") + 1):  # noqa: B007
        for side in (0, 1):
            axes, lengths, _ = np.linalg.svd(_unfolded(operators, scalings, side), full_matrices=False)
            is_flat = len(lengths) < len(axes) or lengths[-1] <= _SINGULAR * lengths[0]
            if is_flat or np.linalg.cond(scalings[side]) > _MAX_CONDITION:
                raise ValueError(
                    "No scaling in float64 gives these marginals: kraus shrinks a subspace too much."
                )
            scalings[side] = roots[side] @ (axes / lengths) @ axes.T @ scalings[side]
        rows = _unfolded(operators, scalings, 0)
        error = np.abs(np.linalg.eigvalsh(rows @ rows.T - goals[0])).sum() / traces[0]
        if error <= tol:
            break
    advice = "Raise max_iter or tol, though no exact scaling may exist."
    warn_unless_converged("The scaling", error, tol, n_iter, advice)
    return scalings[0], scalings[1]


def _check_goal(matrix: ArrayLike, name: str, size: int) -> Array:
    goal = np.eye(size) / size if matrix is None else check_positive_matrices(matrix, name)
    if goal.shape != (size, size) or np.linalg.cond(goal) > _MAX_CONDITION:
        raise ValueError(f"{name} must be a positive definite matrix of shape {(size, size)}.")
    return goal


def _unfolded(operators: Array, scalings: list[Array], side: int) -> Array:
    """Return a matrix whose product with its transpose is one marginal."""
    return np.moveaxis(scalings[0] @ operators @ scalings[1].T, 1 + side, 0).reshape(len(scalings[side]), -1)
