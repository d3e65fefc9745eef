"""Damped Newton on the semi-dual (Peyré and Cuturi, 2019, Remark 5.1), for where Sinkhorn crawls.

With row masses r and column sums c, the Hessian is -1/epsilon times

    diag(c) - Qᵀ diag(r) Q

for hard marginals. A row's softness moves its share of r out of the second term, into a rank-one term.

Unlike `numerics.newton`, this never forms the Hessian, and needs a trust radius against exponential growth.
"""

import numpy as np
from scipy import sparse

from skot._arrays import anywhere, at_most, full, highest, namespace, quotient, total
from skot._typing import Array
from skot.numerics.linear_systems import Operator, conjugate_gradients
from skot.numerics.newton import backtrack
from skot.numerics.preconditioners import dense_inverse, multilevel_inverse
from skot.numerics.stopping import Patience
from skot.solvers.linear.entropic.coarse_hessian import coarse_inverse
from skot.solvers.linear.entropic.kernels import Stored
from skot.solvers.linear.entropic.marginals import Capped, Soft, folded
from skot.solvers.linear.entropic.matrices import Matrix
from skot.solvers.linear.entropic.semidual import Iterate, SemiDual

_MIN_DAMPING, _MAX_DAMPING = 1e-13, 1e3
# The longest first step, in units of epsilon.
_FIRST_RADIUS = 15.0
_BACKTRACKS = 4
# Steps allowed for halving the error; those that raise the objective count a quarter.
_PATIENCE = 15
_MAX_FACTORISED_WORK = 1e9  # multiplications, to form and factorise a dense Hessian
_MAX_CG_STEPS = 300


def damped_newton(dual: SemiDual, current: Iterate) -> Iterate:
    """Take Levenberg-Marquardt steps, each followed by a Sinkhorn step, until done or stalled."""
    damping_per_error = 0.1
    trust_radius = _FIRST_RADIUS
    patience = Patience(current.error, _PATIENCE)
    while not (dual.is_finished(current) or patience.has_run_out):
        damping = min(max(damping_per_error * current.error, _MIN_DAMPING), _MAX_DAMPING)
        direction = _direction(dual, current, damping)
        longest = highest(abs(direction))
        step = direction * (trust_radius / max(trust_radius, longest))
        trial, length = _search(dual, current, dual.epsilon * step)
        # Clusters whose masses differ a little must drift many epsilons apart, so success widens the steps.
        if length == 1:
            damping_per_error /= 4
            trust_radius *= 3 if longest > trust_radius else 1
        else:
            damping_per_error = min(4 * damping / current.error, 1e6)
            trust_radius = max(min(trust_radius, longest) / 3, _FIRST_RADIUS)
        previous = current
        current = trial if dual.is_finished(trial) else dual.evaluate(trial.update)
        has_risen = current.objective > previous.objective + 100 * current.noise
        patience.record(current.error, 0.25 if has_risen else 1)
    return current


def _direction(dual: SemiDual, at: Iterate, damping: float) -> Array:
    """Return the Newton step, in units of epsilon."""
    target, epsilon = dual.target, dual.epsilon
    free = target.weights > 0
    wanted = at.columns.mass
    penalty_curvature = 0.0
    if isinstance(target, Soft):
        wanted = target.wanted(at.g)
        penalty_curvature = epsilon / target.tau
    elif isinstance(target, Capped):
        free &= at.columns.softness == 0
    diagonal = at.sums + penalty_curvature * wanted + damping * namespace(wanted).maximum(at.sums, wanted)
    free &= diagonal > 1e-150
    accuracy = max(min(0.1, at.error**0.5), 0.3 * dual.tol / at.error)
    return Hessian(dual, at, diagonal, free).solve(wanted - at.sums, accuracy)


def _search(dual: SemiDual, start: Iterate, direction: Array) -> tuple[Iterate, float]:
    """Return the first point along the direction that improves on the start, and its step length."""
    ceiling = np.inf
    if isinstance(dual.target, Capped):
        ceiling = highest(start.g, dual.target.weights > 0)
    trial, length = backtrack(
        lambda length: dual.evaluate(at_most(start.g + length * direction, ceiling)),
        lambda trial, _: trial.is_no_worse_than(start),
        n_trials=int(min(_BACKTRACKS, dual.budget.limit - dual.budget.used)),
        ratio=3,
    )
    return trial or start, length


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
        if self.dual.is_in_blocks:
            is_elastic = anywhere(self.fixed_mass < self.at.rows.mass)
            sums = self._transposed_product(self.fixed_mass) if is_elastic else self.at.sums
            return coarse_inverse(self.dual, self.at.g, self.fixed_mass, sums, self.free, self.diagonal)
        if isinstance(self.kernel, Stored) and isinstance(self.kernel.matrix, Matrix):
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
