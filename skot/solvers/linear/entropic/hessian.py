"""Linear systems in the semi-dual's Hessian: by preconditioned conjugate gradients."""

import numpy as np
from scipy import sparse

from skot._arrays import anywhere, full, namespace, quotient, total
from skot._typing import Array
from skot.numerics.linear_systems import Operator, conjugate_gradients
from skot.numerics.preconditioners import dense_inverse, multilevel_inverse
from skot.solvers.linear.entropic.kernels import Stored
from skot.solvers.linear.entropic.marginals import folded
from skot.solvers.linear.entropic.semidual import Iterate, SemiDual

_MAX_FACTORISED_WORK = 1e9  # multiplications, to form and factorise a dense Hessian
_MAX_CG_STEPS = 300


class Hessian:
    """`diag(diagonal) - Qᵀ diag(fixed_mass) Q - rank_one rank_oneᵀ`, on the `free` columns.

    Of each row's mass, the share `softness` is elastic: it follows the row's soft-min. The rest is fixed.
    """

    def __init__(self, dual: SemiDual, at: Iterate, diagonal: Array, free: Array) -> None:
        xp = namespace(free)
        self.dual = dual
        self.at = at
        self.free = xp.astype(free, xp.float64)
        self.diagonal = xp.where(free, diagonal, 1.0)
        self.kernel = dual.kernel_at(at.g)
        if isinstance(self.kernel, Stored):
            self.u, self.v = self.kernel.scalings(at.g)
        elastic_mass = at.rows.softness * at.rows.mass
        self.fixed_mass = at.rows.mass - elastic_mass
        self.rank_one = full(diagonal, 0)
        if anywhere(elastic_mass > 0):
            self.rank_one = self.free * self._transposed_product(elastic_mass) / total(elastic_mass) ** 0.5

    def _transposed_product(self, masses: Array) -> Array:
        """Return `masses @ Q`, for masses of either sign."""
        if isinstance(self.kernel, Stored):
            return self.v * self.kernel.matrix.transposed_product(self.u * masses)
        dual = self.dual
        rows = self.at.rows
        shares = quotient(masses, rows.mass, 0.0)
        h = folded(dual.source, rows.potential, dual.epsilon)
        return self.at.sums * dual.geometry.T.average(h, dual.epsilon, shares[:, None])[:, 0]

    def _apply(self, x: Array) -> Array:
        dual = self.dual
        dual.budget.used += 1
        if isinstance(self.kernel, Stored):
            row_weights = self.fixed_mass * self.u**2
            back = self.v * self.kernel.matrix.round_trip(self.v * x, row_weights, divide=False)[1]
        else:
            h = folded(dual.target, self.at.g, dual.epsilon)
            means = dual.geometry.average(h, dual.epsilon, x[:, None])[:, 0]
            back = self._transposed_product(self.fixed_mass * means)
        return self.diagonal * x - self.free * back - self.rank_one * (self.rank_one @ x)

    def solve(self, gradient: Array, accuracy: float) -> Array:
        """Solve by preconditioned conjugate gradients, until the L1 residual has shrunk by `accuracy`."""
        max_iter = min(_MAX_CG_STEPS, self.dual.budget.limit - self.dual.budget.used)
        residual = self.free * gradient
        return conjugate_gradients(self._apply, self._preconditioner(), residual, accuracy, max_iter)

    def _preconditioner(self) -> Operator:
        if isinstance(self.kernel, Stored):
            entries = self.kernel.matrix.entries
            left, right = self.fixed_mass**0.5 * self.u, self.free * self.v
            if sparse.issparse(entries):
                values = entries.data * np.repeat(left, np.diff(entries.indptr)) * right[entries.indices]
                return multilevel_inverse(self.diagonal, entries.indptr, entries.indices, values)
            if sum(entries.shape) * right.shape[0] ** 2 <= _MAX_FACTORISED_WORK:
                factor = left[:, None] * entries * right
                factor = namespace(factor).where(factor < 1e-150, 0.0, factor)  # Denormals would be slow.
                gram = factor.T @ factor + self.rank_one[:, None] * self.rank_one
                return dense_inverse(self.diagonal, gram)
        return lambda residual: residual / self.diagonal
