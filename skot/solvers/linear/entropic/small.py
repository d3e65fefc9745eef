"""Over-relaxed Sinkhorn for small problems, in one compiled function that loops over pairs can call."""

import numpy as np

from skot._typing import Array
from skot.backends.compiled.intrinsics import exp2
from skot.backends.compiled.jit import vectorised
from skot.backends.compiled.softmax import FLOOR_64, LOG2_E
from skot.solvers.linear.exact.small import reduce_costs

# About where the general solver, with its Newton steps, becomes the faster.
_MAX_ITER = 600
_REVIEW_EVERY = 8  # iterations between estimates of the best relaxation
_MAX_RELAXATION = 1.9  # it diverges from 2
# Scalings within this factor of 1 cannot make a flushed kernel entry matter.
_REACH = 1e70


@vectorised
def entropic_value(costs: Array, a: Array, b: Array, epsilon: float, tol: float) -> float:
    """Return the objective for weights that sum to 1, or NaN if it takes a sturdier solver; costs is lost."""
    f, g = reduce_costs(costs)
    kernel = costs
    rate = LOG2_E / epsilon
    for i in range(len(a)):
        for j in range(len(b)):
            kernel[i, j] = exp2(min(f[i] + g[j] - costs[i, j], 0.0) * rate, FLOOR_64)
    u, v = a.copy(), b.copy()
    back = np.empty(len(b))
    relaxation = 1.0
    reviewed = np.inf
    for iteration in range(1, _MAX_ITER + 1):
        error = _scale_rows(kernel, a, u, v, relaxation, back)
        mass = 0.0
        for j in range(len(b)):
            error = error + abs(v[j] * back[j] - b[j])
            mass = mass + v[j] * back[j]
        if error <= tol:
            return _half_value(f, a, u, epsilon) + _half_value(g, b, v, epsilon) + epsilon * (1 - mass)
        if not error < np.inf:
            break
        for j in range(len(b)):
            v[j] *= _relaxed(b[j] / (v[j] * back[j]), relaxation)
        if iteration % _REVIEW_EVERY == 0:
            relaxation = _best_relaxation(relaxation, error / reviewed)
            reviewed = error
    return np.nan


@vectorised
def _relaxed(ratio: float, relaxation: float) -> float:
    """Return `ratio ** relaxation` to first order, overshooting little while the ratio is far from 1."""
    return ratio * (1 + (relaxation - 1) * min(max(ratio - 1, -0.3), 0.3))


@vectorised
def _scale_rows(kernel: Array, a: Array, u: Array, v: Array, relaxation: float, back: Array) -> float:
    """Update u and set `back = u @ kernel`; return the rows' error afterwards."""
    sums = np.empty(len(a))
    error = 0.0
    for i in range(len(a)):
        total = 0.0
        for j in range(len(v)):
            total += kernel[i, j] * v[j]
        sums[i] = total
    for i in range(len(a)):
        u[i] *= _relaxed(a[i] / (u[i] * sums[i]), relaxation)
        error += abs(u[i] * sums[i] - a[i])
    for j in range(len(v)):
        back[j] = 0.0
    for i in range(len(a)):
        scaling = u[i]
        for j in range(len(v)):
            back[j] += scaling * kernel[i, j]
    return error


@vectorised
def _best_relaxation(relaxation: float, shrinkage: float) -> float:
    """Infer the plain iteration's rate from the observed one, as in successive over-relaxation."""
    rate = shrinkage ** (1 / _REVIEW_EVERY)
    if not relaxation - 1 < rate < 1:
        return relaxation
    plain = min((rate + relaxation - 1) ** 2 / (rate * relaxation**2), 1.0)
    return min(2 / (1 + np.sqrt(1 - plain)), relaxation + 0.35, _MAX_RELAXATION)


@vectorised
def _half_value(potential: Array, weights: Array, scalings: Array, epsilon: float) -> float:
    total = 0.0
    for i in range(len(weights)):
        if not 1 / _REACH < scalings[i] < _REACH:
            return np.nan
        total += weights[i] * (potential[i] + epsilon * np.log(scalings[i] / weights[i]))
    return total
