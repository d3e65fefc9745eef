"""Costs that link each marginal to the next. The coupling is then a Markov chain, and needs no tensor."""

from functools import partial
from itertools import pairwise

import numpy as np
from scipy.special import logsumexp

from skot._typing import Array
from skot.geometry.base import Geometry, finite, fold_weights
from skot.numerics.fixed_point import Round, iterate_annealed
from skot.numerics.stopping import Budget
from skot.solvers.linear.dispatch import run
from skot.solvers.linear.options import Options
from skot.solvers.linear.problem import Problem, Solution
from skot.solvers.linear.transport import Transport
from skot.solvers.multimarginal.result import MultiTransport


def solve_fixed_chain(
    links: list[Geometry], masses: list[Array], epsilon: float, tol: float, max_iter: int | None
) -> MultiTransport:
    """With every marginal fixed, each link is a problem of its own."""
    options = Options(0.0, epsilon, "auto", tol / len(links), max_iter)
    problems = [Problem(link, masses[k], masses[k + 1]) for k, link in enumerate(links)]
    steps = [run(problem, problem.geometry, epsilon, options, None) for problem in problems]
    potentials = [steps[0].f, *(one.g + other.f for one, other in pairwise(steps)), steps[-1].g]
    return _joined(steps, potentials, max(step.n_iter for step in steps))


def solve_chain(
    links: list[Geometry],
    masses: list[Array],
    fixed: list[int],
    spread: float,
    epsilon: float,
    tol: float,
    budget: Budget,
) -> MultiTransport:
    step = partial(_iteration, [link.for_many_passes() for link in links], masses, fixed)
    size = sum(map(len, masses))
    potentials, before, after = iterate_annealed(step, size, spread, epsilon, tol, budget).found
    steps = []
    for k, link in enumerate(links):
        f, g = potentials[k] + before[k], potentials[k + 1] + after[k + 1]
        sent = np.exp(fold_weights(f + after[k], masses[k], epsilon) / epsilon)
        h = fold_weights(g, masses[k + 1], epsilon)
        _, received, means = link.sweep(h, epsilon, sent, with_cost=True)
        solution = Solution(f, g, (sent, received), float(sent @ means), np.nan, 0.0, 1)
        problem = Problem(link, masses[k], masses[k + 1])
        steps.append(Transport(problem, link, solution, epsilon, "chain", tol))
    return _joined(steps, potentials, budget.used)


def _joined(steps: list[Transport], potentials: list[Array], n_iter: int) -> MultiTransport:
    marginals = [steps[0].marginals[0], *(step.marginals[1] for step in steps)]
    return MultiTransport(steps, potentials, marginals, sum(t.cost for t in steps), steps[0].epsilon, n_iter)


def _iteration(
    links: list[Geometry], masses: list[Array], fixed: list[int], epsilon: float, x: Array
) -> Round:
    """Pass messages back along the chain, then forth: once to measure, and once to rescale."""
    potentials = np.split(epsilon * x, np.cumsum([*map(len, masses)])[:-1])
    total = masses[fixed[0]].sum()

    def message(link: Geometry, k: int, incoming: Array) -> Array:
        return -link.softmin(fold_weights(potentials[k] + incoming, masses[k], epsilon), epsilon)

    def log_marginal(k: int, incoming: Array) -> Array:
        return fold_weights(potentials[k] + incoming + after[k], masses[k], epsilon) / epsilon

    after, before = [np.zeros(len(masses[-1]))], [np.zeros(len(masses[0]))]
    for k in reversed(range(len(links))):
        after.insert(0, message(links[k], k + 1, after[0]))
    if (excess := epsilon * (logsumexp(log_marginal(0, before[0])) - np.log(total))) == -np.inf:
        raise ValueError("No feasible plan: cost forbids every path that has mass.")
    potentials[fixed[0]] = potentials[fixed[0]] - excess
    after[: fixed[0]] = [one - excess for one in after[: fixed[0]]]
    for k, link in enumerate(links):
        before.append(message(link.T, k, before[k]))
    error = sum(np.abs(np.exp(log_marginal(k, before[k])) - masses[k]).sum() for k in fixed) / total
    objective = sum(potentials[k] @ masses[k] for k in fixed) / (total * epsilon)
    found = potentials.copy(), before, after
    incoming = before[fixed[0]]
    for k in range(fixed[0], fixed[-1] + 1):
        potentials[k] = finite(-incoming - after[k]) if k in fixed else potentials[k]
        incoming = message(links[k].T, k, incoming) if k < fixed[-1] else incoming
    return Round(np.concatenate(potentials) / epsilon, error, np.concatenate(masses), found, objective)
