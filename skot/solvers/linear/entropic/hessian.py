"""Linear systems in the semi-dual's Hessian: by preconditioned conjugate gradients."""

import numpy as np
from scipy import sparse

from skot._arrays import anywhere, full, namespace, quotient, total
from skot._typing import Array
from skot.numerics.preconditioners import Operator, dense_inverse, multilevel_inverse
from skot.solvers.linear.entropic.kernels import Stored
from skot.solvers.linear.entropic.marginals import folded
from skot.solvers.linear.entropic.semidual import Iterate, SemiDual

_MAX_FACTORISED_WORK = 1e9
_MAX_CG_STEPS = 300


class Hessian:
    """`diag(diagonal) - Qᵀ diag(firm) Q - pull pullᵀ`, on the `free` columns."""

    def __init__(self, dual: SemiDual, at: Iterate, diagonal: Array, free: Array) -> None:
        xp = namespace(free)
        self.dual, self.at, self.free = dual, at, xp.astype(free, xp.float64)
        self.diagonal = xp.where(free, diagonal, 1.0)
        self.kernel = dual.kernel_at(at.g)
        if isinstance(self.kernel, Stored):
            self.u, self.v = self.kernel.scalings(at.g)
        yielding = at.rows.softness * at.rows.mass
        self.firm = at.rows.mass - yielding
        self.pull = full(diagonal, 0)
        if anywhere(yielding > 0):
            self.pull = self.free * self._spread(yielding) / total(yielding) ** 0.5

    def _spread(self, masses: Array) -> Array:
        """Return `masses @ Q`, for masses of either sign."""
        if isinstance(self.kernel, Stored):
            return self.v * self.kernel.matrix.transposed_product(self.u * masses)
        dual, rows = self.dual, self.at.rows
        shares = quotient(masses, rows.mass, 0.0)
        h = folded(dual.source, rows.potential, dual.epsilon)
        return self.at.sums * dual.geometry.T.average(h, dual.epsilon, shares[:, None])[:, 0]

    def _apply(self, x: Array) -> Array:
        dual = self.dual
        dual.budget.used += 1
        if isinstance(self.kernel, Stored):
            back = self.v * self.kernel.matrix.round_trip(self.v * x, self.firm * self.u**2, divide=False)[1]
        else:
            h = folded(dual.target, self.at.g, dual.epsilon)
            back = self._spread(self.firm * dual.geometry.average(h, dual.epsilon, x[:, None])[:, 0])
        return self.diagonal * x - self.free * back - self.pull * (self.pull @ x)

    def solve(self, gradient: Array, accuracy: float) -> Array:
        """Solve by preconditioned conjugate gradients, until the L1 residual has shrunk by `accuracy`."""
        precondition = self._preconditioner()
        residual = self.free * gradient
        goal = accuracy * total(abs(residual))
        x, direction, previous = full(residual, 0), full(residual, 0), np.inf
        for _ in range(_MAX_CG_STEPS):
            if total(abs(residual)) <= goal or self.dual.budget.is_spent:
                break
            preconditioned = precondition(residual)
            energy = float(residual @ preconditioned)
            direction = preconditioned + energy / previous * direction
            image = self._apply(direction)
            if not (curvature := float(direction @ image)) > 0 or not energy > 0:
                break
            x += energy / curvature * direction
            residual = residual - energy / curvature * image
            previous = energy
        return x

    def _preconditioner(self) -> Operator:
        if isinstance(self.kernel, Stored):
            entries = self.kernel.matrix.entries
            left, right = self.firm**0.5 * self.u, self.free * self.v
            if sparse.issparse(entries):
                values = entries.data * np.repeat(left, np.diff(entries.indptr)) * right[entries.indices]
                return multilevel_inverse(self.diagonal, entries.indptr, entries.indices, values)
            if sum(entries.shape) * right.shape[0] ** 2 <= _MAX_FACTORISED_WORK:
                factor = left[:, None] * entries * right
                factor = namespace(factor).where(
                    factor < 1e-150, 0.0, factor
                )  # Denormal products would be slow.
                return dense_inverse(self.diagonal, factor.T @ factor + self.pull[:, None] * self.pull)
        return lambda residual: residual / self.diagonal
