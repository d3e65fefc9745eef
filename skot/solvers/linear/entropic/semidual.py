"""The semi-dual objective at one epsilon: a concave function of g, with f always its best response."""

from typing import NamedTuple

import numpy as np

from skot._arrays import anywhere, at_least, namespace, quotient, total
from skot._progress import tick
from skot._typing import Array
from skot.geometry.base import Geometry, finite
from skot.geometry.convolution import Convolution
from skot.geometry.on_device import OnDevice
from skot.numerics.stopping import Budget
from skot.solvers.linear.entropic.kernels import Kernel, Stored, Streamed, build_kernel
from skot.solvers.linear.entropic.marginals import Capped, HalfStep, Marginal, folded
from skot.solvers.linear.entropic.matrices import BlockMatrix
from skot.solvers.linear.entropic.sharded import Sharded

# A column that gets less than this share of its weight may owe its sum to underflow or truncation.
_FAINT = 1e-10
_ROUNDING = 1e-15


class Iterate(NamedTuple):
    g: Array
    rows: HalfStep  # to g
    sums: Array  # of the columns of the plan that g and the rows' potential make
    columns: HalfStep  # to the rows' potential: Sinkhorn's next g
    error: float
    objective: float
    noise: float  # in the objective

    @property
    def x(self) -> Array:
        return self.g

    @property
    def update(self) -> Array:
        return self.columns.potential

    def is_no_worse_than(self, other: "Iterate") -> bool:
        """Compare objectives, or errors once the objectives differ only by noise."""
        gain = self.objective - other.objective
        noise = max(self.noise, other.noise)
        return gain > noise or (gain >= -noise and self.error < 2 * other.error)


class SemiDual:
    def __init__(
        self,
        geometry: Geometry,
        source: Marginal,
        target: Marginal,
        epsilon: float,
        tol: float,
        budget: Budget,
        store: bool,
    ) -> None:
        self.geometry, self.source, self.target = geometry, source, target
        self.epsilon, self.tol, self.budget = epsilon, tol, budget
        self._kernel: Kernel | None = None if store else Streamed(geometry, target.weights, epsilon, 0.0)

    def kernel_at(self, g: Array) -> Kernel:
        if self._kernel is None or not self._kernel.is_accurate_at(g):
            self._kernel = None  # Free the old one first.
            self._kernel = build_kernel(self.geometry, g, self.target.weights, self.epsilon, self.tol)
        return self._kernel

    @property
    def is_in_blocks(self) -> bool:
        """Whether the kernel's blocks stand for its entries, which are then not at hand."""
        if isinstance(self.geometry, Sharded):
            return self.geometry.cloud.has_blocks
        return isinstance(self._kernel, Stored) and isinstance(self._kernel.matrix, BlockMatrix)

    def is_finished(self, iterate: Iterate) -> bool:
        """Whether the error is within `tol`, or as low as rounding or the budget lets it get."""
        return iterate.error <= max(self.tol, iterate.noise / (10 * self.epsilon)) or self.budget.is_spent

    def evaluate(self, g: Array, kernel: Kernel | None = None) -> Iterate:
        """Make one Sinkhorn iteration from g, by the given kernel or else by our own."""
        self.budget.used += 1
        rows, sums = (kernel or self.kernel_at(g)).sweep(g, self.source)
        columns = self._half_step(g, rows.potential, sums)
        if isinstance(self._kernel, Stored) and total(columns.mass, sums == 0) > self.tol / 10:
            self._kernel = None  # It dropped whole columns that are due some mass.
        objective = self.source.dual(rows.potential) + self.target.dual(g)
        noise = _ROUNDING * (float(rows.mass @ abs(rows.potential) + sums @ abs(g)) + 10 * self.epsilon)
        self._report(error := self.target.error(g, sums, self.epsilon))
        return Iterate(g, rows, sums, columns, error, objective, noise)

    def _report(self, error: float) -> None:
        tick(error)

    def _half_step(self, g: Array, f: Array, sums: Array) -> HalfStep:
        """Return the columns' response to f, whose soft-mins can be read off the column sums."""
        shares = quotient(sums, self.target.weights, 1.0)
        softmins = g - self.epsilon * namespace(g).log(at_least(shares, _FAINT))
        faint = shares < _FAINT
        if isinstance(self.target, Capped) and anywhere(faint):
            # A column that stays unfilled at this lower bound is unfilled at its true soft-min too.
            faint &= self.target.half_step(softmins, self.epsilon).softness == 0
        if anywhere(faint):
            softmins = self._in_log_domain(softmins, faint, f)
        return self.target.half_step(softmins, self.epsilon)

    def _in_log_domain(self, softmins: Array, faint: Array, f: Array) -> Array:
        """Compute the faint columns' soft-mins in the log domain."""
        h = folded(self.source, f, self.epsilon)
        transposed = self.geometry.T
        if isinstance(transposed, Convolution | OnDevice | Sharded):
            return namespace(f).where(faint, finite(transposed.softmin(h, self.epsilon)), softmins)
        softmins[faint] = finite(transposed.take(np.flatnonzero(faint)).softmin(h, self.epsilon))
        return softmins
