"""Balanced entropic transport on a small dense matrix, compiled whole so that loops over pairs can call it.

Epsilon falls in stages, each solved roughly by over-relaxed Sinkhorn (Thibault et al., 2021). Newton's
method ends the last stage, if that looks quicker. Weights are positive, and sum to 1.
"""

import math

import numpy as np

from skot._typing import Array
from skot.backends.compiled.intrinsics import exp2, larger, minus, over, smaller
from skot.backends.compiled.jit import vectorised
from skot.backends.compiled.softmax import FLOOR_64, LOG2_E
from skot.numerics.annealing import STAGE_RATIO
from skot.solvers.linear.entropic.small_newton import REACH, finish_by_newton, multiply, multiply_transposed

_FIRST_SHARE = 0.05  # the first epsilon, over the mean cost above the least
_STAGE_TOL, _MAX_STAGE_ITER = 2e-2, 48
_CAREFUL_TOL = 1e-6  # of the stages of a second attempt
_MAX_ITER = 1000
_REVIEW_EVERY = 6  # iterations between estimates of the best relaxation
_MAX_RELAXATION = 1.9  # it diverges from 2
# Newton's method takes as long as so many iterations: in all, and more for each column.
_NEWTON_ITER, _NEWTON_ITER_A_COLUMN = 30.0, 0.5
_ROUNDING = 1e-15  # of an exponent, as a share of the potentials over epsilon
COLD = -1.0  # in place of the epsilon of a start


@vectorised
def find_plan(
    costs: Array,
    a: Array,
    b: Array,
    epsilon: float,
    tol: float,
    start: float,
    f: Array,
    g: Array,
    plan: Array,
) -> int:
    """Write the potentials and the plan. Return the passes, or -1 if it takes a sturdier solver.

    Unless `start` is `COLD`, it is the epsilon at which the given g was found.
    """
    n_passes = -1
    for attempt in range(2):
        if n_passes < 0:
            # Rough stages can miss a little mass that must cross between clusters.
            stage_tol = max(tol, _CAREFUL_TOL) if attempt else _STAGE_TOL
            n_passes = _anneal(costs, a, b, epsilon, (stage_tol, tol), COLD if attempt else start, f, g, plan)
    return n_passes


@vectorised
def _anneal(
    costs: Array,
    a: Array,
    b: Array,
    epsilon: float,
    tolerances: tuple[float, float],
    start: float,
    f: Array,
    g: Array,
    plan: Array,
) -> int:
    stage_tol, tol = tolerances
    first = start / STAGE_RATIO if start >= 0 else _FIRST_SHARE * _reduce(costs, a, b, g)
    n_stages = math.log(first / epsilon) / math.log(STAGE_RATIO) if first > epsilon else 0.0
    if not n_stages < 20:
        return -1
    n_stages = np.rint(n_stages)
    u = np.empty(len(a))
    v = np.empty(len(b))
    n_passes = 0
    for stages_left in range(int(n_stages), -1, -1):
        blur = epsilon * (first / epsilon) ** (stages_left / n_stages) if stages_left else epsilon
        _fill_kernel(costs, g, blur, f, plan)
        for j in range(len(b)):
            v[j] = b[j]
        goal = stage_tol if stages_left else tol
        is_rough = stages_left > 0 and goal == _STAGE_TOL
        count, is_done = _over_relax(plan, a, b, goal, is_rough, u, v)
        n_passes += count
        if not (is_done or is_rough):
            count = finish_by_newton(plan, a, b, goal, u, v)
            n_passes = n_passes + count if count >= 0 else -1
        if n_passes < 0 or not _absorb(g, v, b, blur) < np.inf:
            return -1
    size = _absorb(f, u, a, epsilon)
    for j in range(len(b)):
        size = max(size, abs(g[j]))
    _scale(plan, u, v)
    return n_passes if _ROUNDING * size < 0.1 * tol * epsilon else -1


@vectorised
def find_plan_to_itself(costs: Array, a: Array, epsilon: float, tol: float, f: Array, plan: Array) -> int:
    """Likewise for symmetric costs with a zero diagonal. Averaged steps converge at any epsilon."""
    u = np.empty(len(a))
    sums = np.empty(len(a))
    for i in range(len(a)):
        f[i] = 0
        u[i] = math.sqrt(a[i])
    _fill_kernel(costs, f, epsilon, sums, plan)
    for n_passes in range(1, _MAX_ITER):
        multiply(plan, u, sums)
        error = 0.0
        for i in range(len(a)):
            error += 2 * abs(u[i] * sums[i] - a[i])
        if error <= tol:
            _scale(plan, u, u)
            return n_passes if _absorb(f, u, a, epsilon) < np.inf else -1
        for i in range(len(a)):
            u[i] = math.sqrt(u[i] * a[i] / sums[i])
    return -1


@vectorised
def _reduce(costs: Array, a: Array, b: Array, g: Array) -> float:
    """Write each column's least cost above its row's least, and return the mean cost above both."""
    mean = 0.0
    for j in range(len(b)):
        g[j] = np.inf
    for i in range(len(a)):
        least = np.inf
        for j in range(len(b)):
            least = smaller(least, costs[i, j])
        for j in range(len(b)):
            excess = minus(costs[i, j], least)
            g[j] = smaller(g[j], excess)
            mean += a[i] * b[j] * excess
    for j in range(len(b)):
        mean -= b[j] * g[j]
    return mean


@vectorised
def _fill_kernel(costs: Array, g: Array, epsilon: float, f: Array, kernel: Array) -> None:
    """Write `exp((f + g - C) / epsilon)`, for the f that makes each row's largest entry 1."""
    rate = over(LOG2_E, epsilon)
    for i in range(len(f)):
        top = -np.inf
        for j in range(len(g)):
            top = larger(top, minus(g[j], costs[i, j]))
        for j in range(len(g)):
            kernel[i, j] = exp2(minus(minus(g[j], costs[i, j]), top) * rate, FLOOR_64)
        f[i] = -top


@vectorised
def _over_relax(
    kernel: Array, a: Array, b: Array, tol: float, is_rough: bool, u: Array, v: Array
) -> tuple[int, bool]:
    """Scale the kernel while that looks quickest. Return the iterations, and whether they have met `tol`."""
    row_sums = np.empty(len(a))
    column_sums = np.empty(len(b))
    relaxation = 1.0
    reviewed = np.inf
    for count in range(1, _MAX_STAGE_ITER if is_rough else _MAX_ITER):
        multiply(kernel, v, row_sums)
        error = 0.0
        for i in range(len(a)):
            u[i] = _relaxed(u[i], a[i] / row_sums[i], relaxation) if relaxation > 1 else a[i] / row_sums[i]
            error += abs(u[i] * row_sums[i] - a[i])
        multiply_transposed(kernel, u, column_sums)
        for j in range(len(b)):
            error += abs(v[j] * column_sums[j] - b[j])
        if error <= tol and (is_rough or relaxation == 1):
            return count, True
        if error <= 0.8 * tol:  # Results have exact rows, which takes a plain step.
            relaxation = 1.0
            continue
        for j in range(len(b)):
            v[j] = _relaxed(v[j], b[j] / column_sums[j], relaxation)
        if count % _REVIEW_EVERY == 0:
            rate = (error / reviewed) ** (1 / _REVIEW_EVERY)
            reviewed = error
            better = _best_relaxation(relaxation, rate)
            hoped = better - 1 if better > relaxation + 0.1 else rate
            is_slow = not error * hoped ** (_NEWTON_ITER + _NEWTON_ITER_A_COLUMN * len(b)) < tol
            if is_slow and not is_rough:
                break
            relaxation = better
    return count, False


@vectorised
def _relaxed(old: float, new: float, relaxation: float) -> float:
    """Return `old * (new / old) ** relaxation` to first order, with little overshoot while those differ."""
    return new * (1 + (relaxation - 1) * smaller(larger(new / old - 1, -0.3), 0.3))


@vectorised
def _best_relaxation(relaxation: float, rate: float) -> float:
    """Infer the plain iteration's rate from the observed one, as in successive over-relaxation."""
    if not relaxation - 1 < rate < 1:
        return relaxation
    plain = smaller((rate + relaxation - 1) ** 2 / (rate * relaxation * relaxation), 1.0)
    return smaller(2 / (1 + math.sqrt(1 - plain)), smaller(relaxation + 0.5, _MAX_RELAXATION))


@vectorised
def _absorb(potential: Array, scalings: Array, weights: Array, epsilon: float) -> float:
    """Take the scalings into the potential, and return its largest size, or inf if they are out of reach."""
    size = 0.0
    for i in range(len(weights)):
        if not 1 / REACH < scalings[i] < REACH:
            return np.inf
        potential[i] += epsilon * math.log(scalings[i] / weights[i])
        size = larger(size, abs(potential[i]))
    return size


@vectorised
def _scale(kernel: Array, u: Array, v: Array) -> None:
    for i in range(len(u)):
        factor = u[i]
        for j in range(len(v)):
            kernel[i, j] *= factor * v[j]


@vectorised
def dual_value(a: Array, f: Array, b: Array, g: Array) -> float:
    """Return the objective, for potentials whose plan has mass 1."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * f[i]
    for j in range(len(b)):
        total += b[j] * g[j]
    return total


@vectorised
def value_to_itself(a: Array, f: Array, plan: Array, epsilon: float) -> float:
    """Both marginals are a little off, so the plan's mass counts."""
    mass = 0.0
    for i in range(len(a)):
        for j in range(len(a)):
            mass += plan[i, j]
    return dual_value(a, f, a, f) + epsilon * (1 - mass)
