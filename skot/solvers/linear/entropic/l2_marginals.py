"""Entropic transport whose marginals pay half their squared gaps.

Unlike KL, this penalty does not let the plan's mass be scaled out, so the usual semi-dual does not apply.
Sinkhorn's half-steps solve `a exp((f - softmin) / epsilon) = a - f / tau`, by Wright's omega function.
"""

import math

import numpy as np
from scipy.special import wrightomega

from skot._typing import Array
from skot.geometry.base import fold_weights
from skot.numerics.fixed_point import Round, iterate_annealed
from skot.numerics.stopping import budget_of
from skot.solvers.linear.problem import Problem, Solution


def solve_l2_entropic(problem: Problem, epsilon: float, tol: float, max_iter: int | None) -> Solution:
    geometry, a, b = problem.geometry, problem.a, problem.b
    served = problem.without_isolated_points()
    total = a.sum() + b.sum()
    softness = np.count_nonzero(served.a) / problem.tau[0] + np.count_nonzero(served.b) / problem.tau[1]

    def step(blur: float, scaled: Array) -> Round:
        g = blur * scaled
        f, sent = _half_step(geometry.softmin(fold_weights(g, b, blur), blur), a, problem.tau[0], blur)
        softmins = geometry.T.softmin(fold_weights(f, a, blur), blur)
        next_g, wanted = _half_step(softmins, b, problem.tau[1], blur)
        received = np.exp(fold_weights(g - softmins, b, blur) / blur)
        # Moving a constant from g to f leaves the plan as it is, and half-steps would be slow to find it.
        shift = (sent.sum() - wanted.sum()) / softness
        next_g -= shift * (served.b > 0)
        dual = f @ (a - f / (2 * problem.tau[0])) + g @ (b - g / (2 * problem.tau[1])) - blur * sent.sum()
        error = problem.l2_error((sent, received), f, g)
        return Round(next_g / blur, error, (b + wanted) / total, (f, g, sent), dual / blur / total)

    budget = budget_of(max_iter)
    spread = geometry.spread(a / a.sum(), b / b.sum())
    f, g, sent = iterate_annealed(step, len(b), spread, epsilon, tol, budget).found
    _, received, means = geometry.sweep(fold_weights(g, b, epsilon), epsilon, sent, True)
    marginals = sent, received
    # This is the cost and the entropic term together.
    value = float(sent @ f + received @ g + epsilon * (a.sum() * b.sum() - sent.sum()))
    cost = float(sent[sent > 0] @ means[sent > 0])
    error = problem.l2_error(marginals, f, g)
    return Solution(f, g, marginals, cost, value + problem.l2_penalty(marginals), error, budget.used)


def _half_step(softmins: Array, weights: Array, tau: float, epsilon: float) -> tuple[Array, Array]:
    """Return the best potential, and the marginal that it gives."""
    if tau == math.inf:
        return np.where(softmins < np.inf, softmins, 0.0), weights
    ceiling = tau * weights
    is_served = (weights > 0) & (softmins < np.inf)
    log_ratios = np.log(ceiling[is_served] / epsilon)
    omega = wrightomega(log_ratios + (ceiling - softmins)[is_served] / epsilon)
    potential = ceiling.copy()
    # Both forms are equal. The second keeps its digits when the ceiling is far above the potential.
    by_logs = softmins[is_served] + epsilon * (np.log(np.maximum(omega, 1)) - log_ratios)
    potential[is_served] = np.where(omega < 1, ceiling[is_served] - epsilon * omega, by_logs)
    masses = np.zeros(len(weights))
    masses[is_served] = epsilon * omega / tau
    return potential, masses
