"""Descend from several starts, and say so if the best falls short."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from skot._validation import check_count
from skot.backends.jobs import map_chunks
from skot.numerics.annealing import falling_epsilons
from skot.numerics.stopping import Patience
from skot.solvers.gromov.descent import Descent, DescentState
from skot.solvers.gromov.iterates import iterate_at
from skot.solvers.gromov.problem import GromovProblem
from skot.solvers.gromov.result import GromovTransport
from skot.solvers.gromov.starts import (
    Guess,
    anchored_plan,
    blurred_plan,
    coarse_guess,
    fits_compiled,
    local_guess,
)
from skot.solvers.linear.dispatch import warn_short_of_marginals
from skot.solvers.linear.options import Options

_TOL = 1e-6
_MAX_ITER = 5000
_PATIENCE = 1000  # steps in which their size must halve
# Starts are compared at this tolerance, after at most this many steps, and only the best goes on.
_TRIAL_TOL, _TRIAL_ITER = 1e-3, 50
_FIRST_REG = 0.3  # of the annealed start
_LAST_REG = 0.02
_STAGE_ITER = 8
_INIT_ENTRIES = 2**21  # n_init="auto" is this over the longer side squared
_MAX_INIT = 8
_ANNEALED = 2  # the number of the start that anneals
_MAX_BLURRED_ENTRIES = 2**22


def match(
    problem: GromovProblem, options: Options, n_init: Any, init: Any, n_jobs: int | None, random_state: Any
) -> GromovTransport:
    """Solve a checked problem. `init` is a sparse plan, or None."""
    count = check_n_init(n_init)
    rng = check_random_state(random_state)
    epsilon = options.resolve_epsilon(lambda: problem.spread)
    max_iter = options.max_iter or _MAX_ITER
    final = Descent(problem, epsilon, options.tol or _TOL)
    local = local_guess(problem)
    trials = []
    if init is not None:
        trials = [_trial(final, max_iter, init)]
        count = (count or 1) - 1
    if count != 0 and problem.is_balanced and not (epsilon or problem.is_kl) and fits_compiled(problem):
        trials.append(_trial(final, max_iter, (coarse_guess(problem, count, rng) or local).plan))
    elif count != 0:
        count = count or int(np.clip(_INIT_ENTRIES // max(problem.linear.geometry.sizes) ** 2, 1, _MAX_INIT))
        starts = list(enumerate(rng.randint(2**31, size=count)))
        trials.append(_best_start(final, max_iter, local, starts, n_jobs))
    best = min(trials, key=lambda trial: trial.value)
    best = final.run(best, max_iter) if options.max_iter else _run_while_it_helps(final, best)
    result = GromovTransport(problem, best, local.cost, final.is_finished(best))
    _warn_if_short(result, final.is_finished(best))
    return result


def _run_while_it_helps(final: Descent, state: DescentState) -> DescentState:
    """Give up when a long stretch of steps fails to halve their size."""
    patience = Patience(np.inf, 1)
    for limit in range(_PATIENCE, _MAX_ITER + 1, _PATIENCE):
        state = final.run(state, limit)
        patience.record(state.change)
        if final.is_finished(state) or patience.has_run_out:
            break
    return state


def check_n_init(n_init: Any) -> int | None:
    return None if isinstance(n_init, str) and n_init == "auto" else check_count(n_init, "n_init")


def _best_start(
    final: Descent, max_iter: int, local: Guess, starts: list[tuple[int, int]], n_jobs: int | None
) -> DescentState:
    """Return the best of the starts. One that meets the lower bound ends the search."""
    problem = final.problem
    task = partial(from_start, final, max_iter, local)
    best = task(starts[0])
    gap = best.iterate.cost - local.cost
    if (
        final.epsilon
        or problem.is_kl
        or not problem.is_balanced
        or gap > 1e-12 * problem.spread * problem.total
    ):
        for trial in map_chunks(task, starts[1:], n_jobs, "starts", nogil=True):
            best = min(best, trial, key=lambda one: one.value)
    return best


def from_start(final: Descent, max_iter: int, local: Guess, start: tuple[int, int]) -> DescentState:
    """Descend from the start with this number and seed. The list is in doc/algorithms.md."""
    problem = final.problem
    number = start[0]
    rng = np.random.RandomState(start[1])
    can_blur = final.epsilon > 0 and not problem.is_kl and problem.linear.n_entries <= _MAX_BLURRED_ENTRIES
    if can_blur and number == 0:
        return _trial(final, max_iter, blurred_plan(problem, local, final.epsilon))
    if number == _ANNEALED or (number == 1 and not can_blur):
        return _trial(final, max_iter, local.plan, anneals=number == _ANNEALED)
    if number > _ANNEALED and not problem.is_balanced:
        return _trial(final, max_iter, anchored_plan(problem, rng))
    guess = coarse_guess(problem, None, rng) or local
    is_local = number < _ANNEALED and iterate_at(problem, local.plan).cost < guess.cost
    return _trial(final, max_iter, (local if is_local else guess).plan)


def _trial(final: Descent, max_iter: int, plan: Any, anneals: bool = False) -> DescentState:
    problem = final.problem
    tol = max(final.tol, _TRIAL_TOL)
    state = DescentState(iterate_at(problem, plan))
    last = max(final.epsilon, _LAST_REG * problem.spread)
    for epsilon in falling_epsilons(_FIRST_REG * problem.spread, last) if anneals else []:
        state = Descent(problem, epsilon, tol).run(state, _STAGE_ITER)._replace(n_iter=0)
    return Descent(problem, final.epsilon, tol).run(state, min(max_iter, _TRIAL_ITER))


def _warn_if_short(result: GromovTransport, is_at_rest: bool) -> None:
    if result.converged:
        return
    if not result.marginals[0].any():
        advice = "No mass moves, because moving costs far more than tau: raise tau."
    else:
        advice = "Raise reg or tol." if is_at_rest else "The plan was still changing: raise max_iter or tol."
    warn_short_of_marginals("Gromov-Wasserstein", result, advice)
