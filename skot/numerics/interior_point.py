"""Flows that pay the Euclidean norms of groups of their entries, by an interior-point method.

The problem is `min Σ_g |s_g|` with `G.T @ s = excess`. Its dual maximises `excess @ f` with `|(G f)_g| <= 1`.
"""

from typing import Any

import numpy as np
from scipy import sparse

from skot._typing import Array
from skot.numerics.linear_systems import factorise

_MAX_STEPS = 200
_CENTRING = 0.2  # the least share of the duality gap that a step aims to leave
_KEPT = 0.2  # the share of each slack and multiplier that a step must keep


def least_norms(
    G: Any, groups: Array, excess: Array, tol: float, max_iter: float
) -> tuple[Array, Array, int]:
    """Return s, f and the number of steps. `groups` numbers the rows of G, whose rank must be full."""
    sums = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    f = np.zeros(G.shape[1])
    # The flow of least squares sets the scale of the multipliers.
    s = G @ _inverse(G.T @ G).solve(excess)
    multipliers = np.full(sums.shape[0], np.sqrt(sums @ s**2).mean())
    centring = 1.0
    n_iter = 0
    while n_iter < min(max_iter, _MAX_STEPS) and (1 - tol) * np.sqrt(sums @ s**2).sum() > excess @ f:
        slopes = G @ f
        n_iter = n_iter + 1
        slack = 1 - sums @ slopes**2
        barrier = centring * np.mean(multipliers * slack)
        normals = 2 * (sums * slopes) @ G
        hessian = (G.T * (2 * multipliers[groups])) @ G + (normals.T * (multipliers / slack)) @ normals
        step = _inverse(hessian).solve(excess - (barrier / slack) @ normals)
        slope_step, outward = G @ step, normals @ step
        wanted = (barrier + multipliers * outward) / slack
        s = 2 * (wanted[groups] * slopes + multipliers[groups] * slope_step)
        # Each group keeps a share of its slack, which is a parabola along the step.
        spare = (1 - _KEPT) * slack
        discriminant = outward**2 + 4 * (sums @ slope_step**2) * spare
        length = 1 / max(np.max((outward + np.sqrt(discriminant)) / (2 * spare)), 1)
        f += length * step
        multipliers = np.maximum(multipliers + length * (wanted - multipliers), _KEPT * multipliers)
        centring = max(_CENTRING, 1 - length)
    return s, f, n_iter


def _inverse(matrix: Any) -> Any:
    """The ridge keeps a pivot from cancelling, where a high price leaves a constant potential nearly free."""
    return factorise(matrix + sparse.diags_array(1e-15 * matrix.diagonal()))
