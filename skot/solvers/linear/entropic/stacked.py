"""A stack of balanced entropic problems in any array library, solved in the costs' own precision.

Reading a number back makes a GPU wait. So the work comes in rounds of a fixed length: some Sinkhorn steps,
and a damped Newton step by conjugate gradients, whose length is chosen on the device. One number is read
after each round. Shapes are those of `geometry/stacks.py`, and epsilon has one value for each problem.
"""

import math
from typing import Any, NamedTuple

from skot._arrays import at_least, namespace
from skot.geometry.stacks import inverse
from skot.numerics.annealing import STAGE_RATIO
from skot.numerics.stopping import Budget, Patience

FLOAT32_LEAST_TOL = 1e-6
STACK_COPIES = 8  # arrays of the costs' size that are held at one time
_FIRST_SHARE = 0.05  # the first epsilon, over the mean cost above each row's least
_STAGE_TOL = 3e-2
_SINKHORN_STEPS = 4
_FIRST_CG_STEPS, _MAX_CG_STEPS, _CG_GROWTH = 8, 150, 1.4
_PATIENCE = 8  # rounds in which the error must halve
_DAMPING = 0.1  # for a unit of error
_LONGEST_STEP = 6.0  # in a scaling's logarithm
_LENGTHS = 1.0, 1 / 3, 1 / 9, 0.0
# Once the scalings have drifted so far, entries that underflowed could matter.
_MAX_DRIFT = 50.0
_MAX_EXPONENT_NOISE = 0.01  # what the costs' own rounding may do to an exponent


class Plans(NamedTuple):
    f: Any
    g: Any
    plans: Any
    errors: Any  # of the marginals; NaN where the precision cannot resolve epsilon


def solve_stack(costs: Any, a: Any, b: Any, epsilon: Any, tol: float, budget: Budget) -> Plans:
    """Iterate until all errors are within `tol`, or stall."""
    xp = namespace(costs)
    excess = costs - xp.min(xp.where(b[:, None, :] > 0, costs, math.inf), axis=2, keepdims=True)
    is_resolved = (
        float(xp.finfo(costs.dtype).eps) * _mean(xp.abs(excess), a, b) < _MAX_EXPONENT_NOISE * epsilon
    )
    falls = xp.where(is_resolved, at_least(_FIRST_SHARE * _mean(excess, a, b) / epsilon, 1.0), 1.0)
    n_stages = round(math.log(float(xp.max(falls)), STAGE_RATIO))
    g = xp.min(xp.where(a[:, :, None] > 0, excess, math.inf), axis=1)
    for stages_left in range(n_stages, -1, -1):
        blur = epsilon * falls ** (stages_left / max(n_stages, 1))
        kernel = _Kernel(excess, a, b, g, blur)
        kernel.converge(_STAGE_TOL if stages_left else tol, is_resolved, budget)
        g = kernel.g
    f = softmins(costs, g, b, epsilon)
    g = xp.where(b > 0, g, softmins(costs.mT, f, a, epsilon))
    return Plans(f, g, a[:, :, None] * kernel.Q, xp.where(is_resolved, kernel.errors(), xp.nan))


def solve_to_themselves(costs: Any, a: Any, epsilon: Any, tol: float) -> Plans:
    """Likewise for symmetric costs with a zero diagonal. Averaged steps converge at any epsilon."""
    xp = namespace(costs)
    kernel = xp.exp(-costs / epsilon[:, None, None])
    u = xp.sqrt(a)
    patience = Patience(math.inf, 1)
    while True:
        for _ in range(2 * _SINKHORN_STEPS):
            u = xp.sqrt(u * a * inverse(_times(kernel, u)))
        errors = 2 * xp.sum(xp.abs(u * _times(kernel, u) - a), axis=1)
        patience.record(worst := float(xp.max(errors)))
        if worst <= tol or patience.has_run_out:
            break
    f = epsilon[:, None] * _logarithms(u * inverse(a), 0.0)
    f = xp.where(a > 0, f, softmins(costs, f, a, epsilon))
    return Plans(f, f, u[:, :, None] * kernel * u[:, None, :], errors)


def softmins(costs: Any, g: Any, b: Any, epsilon: Any) -> Any:
    return _soften(costs, g, b, epsilon)[0]


def _soften(costs: Any, g: Any, b: Any, epsilon: Any) -> tuple[Any, Any]:
    xp = namespace(costs)
    exponents = (g[:, None, :] - costs) / epsilon[:, None, None] + _logarithms(b, -math.inf)[:, None, :]
    top = xp.max(exponents, axis=2)
    entries = xp.exp(exponents - top[:, :, None])
    totals = xp.sum(entries, axis=2)
    return -epsilon[:, None] * (top + xp.log(totals)), entries / totals[:, :, None]


class _Kernel:
    """Q is rescaled as g moves. Building it anew would round it anew, by more than float32's least `tol`."""

    def __init__(self, costs: Any, a: Any, b: Any, g: Any, epsilon: Any) -> None:
        self.xp = namespace(costs)
        self.costs = costs
        self.a, self.b = a, b
        self.g = g
        self.epsilon = epsilon
        self._build()

    def _build(self) -> None:
        self.Q = _soften(self.costs, self.g, self.b, self.epsilon)[1]
        self.built_at = self.g

    def errors(self) -> Any:
        return self.xp.sum(self.xp.abs(self._column_sums() - self.b), axis=1)

    def converge(self, tol: float, is_resolved: Any, budget: Budget) -> None:
        xp = self.xp
        patience = Patience(math.inf, _PATIENCE)
        n_steps = float(_FIRST_CG_STEPS)
        while not (budget.is_spent or patience.has_run_out):
            self._sinkhorn(_spend(budget, _SINKHORN_STEPS))
            self._newton(_spend(budget, int(n_steps)))
            self._sinkhorn(_spend(budget, 1))
            drifts = xp.max(xp.abs(self.g - self.built_at), axis=1) / self.epsilon
            errors = xp.where(drifts > _MAX_DRIFT, math.inf, self.errors())
            worst = float(xp.max(xp.where(is_resolved, errors, 0.0)))
            if worst <= tol:
                return
            if worst == math.inf:
                self._build()
            patience.record(worst)
            n_steps = min(_CG_GROWTH * n_steps, _MAX_CG_STEPS, self.b.shape[1] + _FIRST_CG_STEPS)

    def _column_sums(self) -> Any:
        return _times(self.Q.mT, self.a)

    def _rescale(self, v: Any) -> None:
        self.g = self.g + self.epsilon[:, None] * self.xp.log(v)
        self.Q = self.Q * v[:, None, :] / _times(self.Q, v)[:, :, None]

    def _sinkhorn(self, n_steps: int) -> None:
        xp = self.xp
        v = xp.ones_like(self.b)
        least = float(xp.finfo(v.dtype).smallest_normal) ** 0.5
        for _ in range(n_steps):
            sums = _times(self.Q.mT, self.a / _times(self.Q, v))
            v = xp.clip(xp.where(self.b > 0, self.b / at_least(sums, least**2), 1.0), least, 1 / least)
        self._rescale(v)

    def _newton(self, n_steps: int) -> None:
        xp = self.xp
        sums = self._column_sums()
        gradient = self.b - sums
        errors = xp.sum(xp.abs(gradient), axis=1, keepdims=True)
        damping = at_least(_DAMPING * errors, 8 * float(xp.finfo(sums.dtype).eps))
        diagonal = sums + damping * xp.maximum(sums, self.b)
        # Where a row sends nearly all to one column, the two terms of the Hessian's diagonal cancel.
        curvatures = diagonal - sums + _times((self.Q * (1 - self.Q)).mT, self.a)
        step = self._solve(diagonal, _safe_inverse(curvatures), gradient, n_steps)
        step = xp.clip(step - xp.vecdot(self.b, step)[:, None], -_LONGEST_STEP, _LONGEST_STEP)
        trials = xp.stack([length * step for length in _LENGTHS], axis=2)
        losses = self.a[:, None, :] @ xp.log1p(self.Q @ xp.expm1(trials))
        best = xp.argmax(self.b[:, None, :] @ trials - losses, axis=2, keepdims=True)
        chosen = xp.take_along_axis(trials, xp.broadcast_to(best, (*step.shape, 1)), axis=2)
        self._rescale(xp.exp(chosen[:, :, 0]))

    def _solve(self, diagonal: Any, preconditioner: Any, residual: Any, n_steps: int) -> Any:
        """The twin of `conjugate_gradients` that makes no decisions."""
        xp = self.xp
        x = direction = xp.zeros_like(residual)
        previous = xp.zeros_like(residual[:, :1])
        for _ in range(n_steps):
            preconditioned = preconditioner * residual
            squared_norm = xp.vecdot(residual, preconditioned)[:, None]
            direction = preconditioned + squared_norm * _safe_inverse(previous) * direction
            image = diagonal * direction - _times(self.Q.mT, self.a * _times(self.Q, direction))
            length = squared_norm * _safe_inverse(xp.vecdot(direction, image)[:, None])
            x = x + length * direction
            residual = residual - length * image
            previous = squared_norm
        return x


def _spend(budget: Budget, n_steps: int) -> int:
    n_steps = int(min(n_steps, budget.limit - budget.used))
    budget.used += n_steps
    return n_steps


def _times(matrices: Any, vectors: Any) -> Any:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _mean(matrices: Any, a: Any, b: Any) -> Any:
    return namespace(a).vecdot(a, _times(matrices, b))


def _safe_inverse(values: Any) -> Any:
    """Count as 0 what is so small that its inverse could overflow a product."""
    xp = namespace(values)
    return inverse(xp.where(values > float(xp.finfo(values.dtype).smallest_normal) ** 0.7, values, 0.0))


def _logarithms(values: Any, otherwise: float) -> Any:
    xp = namespace(values)
    return xp.where(values > 0, xp.log(xp.where(values > 0, values, 1.0)), otherwise)
