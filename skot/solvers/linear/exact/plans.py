"""Sparse plans: the simplest feasible one, and what any of them costs."""

import math

import numpy as np
from scipy.special import kl_div

from skot._typing import Array
from skot.geometry.base import Arcs
from skot.solvers.linear.problem import Problem, Solution


def north_west_corner(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Return the rows, columns and flows of a monotone plan (Peyré and Cuturi, 2019, §3.4.2)."""
    ends_a, ends_b = np.cumsum(a), np.cumsum(b)
    # Equal final sums keep rounding from leaving a sliver on a last point that has no weight.
    ends_b = ends_b / ends_b[-1] * ends_a[-1] if ends_b[-1] != ends_a[-1] else ends_b
    levels = np.concatenate([ends_a[:-1], ends_b[:-1]])
    order = np.argsort(levels, kind="stable")
    rows = np.append(0, np.cumsum(order < len(a) - 1))
    return rows, np.arange(len(rows)) - rows, np.diff(levels[order], prepend=0, append=ends_a[-1])


def exact_solution(
    problem: Problem, arcs: Arcs, flows: Array, f: Array, g: Array, n_iter: int, optimal: bool
) -> Solution:
    """Measure the plan that sends `flows` along `arcs`."""
    rows, columns, costs = arcs.subset(flows > 0)
    flows = flows[flows > 0]
    value = cost = float(flows @ costs)
    marginals = np.bincount(rows, flows, len(f)), np.bincount(columns, flows, len(g))
    if problem.has_l2_marginals:
        marginals = marginals[0].astype(np.float64), marginals[1].astype(np.float64)  # even if none moves
        penalty, error = problem.l2_penalty(marginals), problem.l2_error(marginals, f, g)
        return Solution(f, g, marginals, cost, cost + penalty, error, n_iter, (flows, rows, columns), optimal)
    error = 0.0 if problem.moved is None else abs(flows.sum() - problem.moved)
    sides = zip(marginals, (problem.a, problem.b), (f, g), problem.tau, strict=True)
    for marginal, masses, potential, tau in sides:
        if tau < math.inf:
            value += tau * _divergence(marginal, masses)
            with np.errstate(over="ignore"):
                masses = masses * np.exp(-np.where(masses > 0, potential, 0) / tau)
        gaps = marginal - masses
        error += np.abs(gaps).sum() if problem.moved is None else np.maximum(gaps, 0).sum()
    plan = flows, rows, columns
    return Solution(f, g, marginals, cost, value, error / (flows.sum() or 1.0), n_iter, plan, optimal)


def _divergence(p: Array, q: Array) -> float:
    """Return `KL(p | q)`. Where they nearly agree its terms cancel, and a huge tau magnifies the rounding."""
    near = np.abs(p - q) < 1e-3 * q
    ratios = (p - q)[near] / q[near]
    series = ratios**2 * (1 / 2 - ratios / 6 + ratios**2 / 12 - ratios**3 / 20)
    return float(kl_div(p[~near], q[~near]).sum() + q[near] @ series)
