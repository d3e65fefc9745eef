"""`solve_gromov`: check a problem, descend from several starts, and say so if the best falls short."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_random_state

from skot._typing import ArrayLike
from skot._validation import as_floats, check_count, check_finite
from skot.backends.compiled.first_call import uncompiled_if_quick
from skot.backends.devices import computing_on
from skot.backends.jobs import map_chunks
from skot.numerics.annealing import falling_epsilons
from skot.numerics.stopping import Patience
from skot.solvers.gromov.descent import Descent, DescentState
from skot.solvers.gromov.iterates import iterate_at
from skot.solvers.gromov.problem import GromovProblem, make_gromov_problem
from skot.solvers.gromov.result import GromovTransport
from skot.solvers.gromov.small import python_search_seconds
from skot.solvers.gromov.starts import (
    Guess,
    anchored_plan,
    blurred_plan,
    coarse_guess,
    fits_compiled,
    local_guess,
)
from skot.solvers.linear.dispatch import warn_short_of_marginals
from skot.solvers.linear.foreign import in_callers_arrays, inputs_of
from skot.solvers.linear.options import Options
from skot.solvers.linear.transport import Transport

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


def solve_gromov(
    D1: Any,
    D2: Any,
    a: ArrayLike = None,
    b: ArrayLike = None,
    feature_cost: ArrayLike = None,
    alpha: float = 0.5,
    reg: float = 0.0,
    epsilon: float | None = None,
    n_init: int | str = "auto",
    *,
    tau: float | tuple[float, float] | None = None,
    mass: float | None = None,
    semi_relaxed: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Any = None,
    n_jobs: int | None = None,
    random_state: Any = 0,
    backend: str = "auto",
) -> GromovTransport:
    """Match two spaces by the distances within each.

    Minimises `Σ (D1_ik - D2_jl)² P_ij P_kl + epsilon KL(P | a⊗b)` over plans P with marginals `a` and `b`
    (Peyré and Cuturi, *Computational Optimal Transport*, 10.6). The problem is not convex: the result is the
    best of several local optima, and comes with a lower bound.

    Parameters
    ----------
    D1 : array-like of shape (n, n), or PointCloud
    D2 : array-like of shape (m, m), or PointCloud
        Distances, which need not be symmetric. `PointCloud(X, X)` stands for squared Euclidean distances
        without storing them.
    a : array-like of shape (n,), default=None
    b : array-like of shape (m,), default=None
        Masses, taken as given. None is uniform with total 1.
    feature_cost : array-like of shape (n, m), default=None
    alpha : float, default=0.5
        Fused matching: the cost is `alpha` times the sum above, plus `(1 - alpha) <feature_cost, P>`.
    reg : float, default=0.0
        Regularisation without units. The spread is twice the product of the two structures' standard
        deviations; when fused, it is mixed with that of `feature_cost`. 0 gives a sparse plan.
    epsilon : float, default=None
        Regularisation in cost units. Overrides `reg`.
    n_init : int or "auto", default="auto"
        The number of starts. "auto" falls from 32 for tiny problems to 1 above 1,024 points a side.
    tau, mass
        Unbalanced and partial matching, as in `solve`.
    semi_relaxed : bool, default=False
        Leave the second marginal free, so that D1 is matched into any part of D2.
    tol : float, default=None
        The L1 error of the marginals; None is 1e-6. An exact descent ends when a step gains less than this
        share of the value, and an entropic one when the plan moves by less than ten times this.
    max_iter : int, default=None
        A cap on the steps of one descent. None is 5,000, or fewer if 1,000 steps bring no progress.
    init : Transport or matrix of shape (n, m), default=None
        A plan to start from. It is the only start unless `n_init` asks for more.
    n_jobs : int, default=None
        joblib workers, among which the starts are shared.
    random_state : int, RandomState or None, default=0
        Draws the starts.
    backend : str, default="auto"
        As in `solve`. Entropic descents run there; their starts, and exact descents, on the CPU.

    Returns
    -------
    GromovTransport

    Warns
    -----
    ConvergenceWarning
        Whenever the result's `converged` is False.

    Examples
    --------
    >>> from skot import solve_gromov
    >>> transport = solve_gromov([[0, 1], [3, 0]], [[0, 3], [1, 0]])
    >>> transport.cost, transport.plan().toarray().tolist()
    (0.0, [[0.0, 0.5], [0.5, 0.0]])
    """
    problem = make_gromov_problem(D1, D2, a, b, feature_cost, alpha, tau, mass, semi_relaxed)
    options = Options(reg, epsilon, "auto", tol, max_iter)
    arrays = [*inputs_of(D1, a, b).values(), *inputs_of(D2, feature_cost, None).values()]
    is_plain = problem.is_balanced and not options.is_entropic and check_n_init(n_init) is None
    seconds = python_search_seconds(*problem.linear.geometry.sizes) if is_plain else np.inf
    with computing_on(backend, *arrays), uncompiled_if_quick(seconds):
        found = match(problem, options, n_init, _check_init(init, problem), n_jobs, random_state)
    return in_callers_arrays(
        found, {str(k): one for k, one in enumerate(arrays)}, backend, differentiable=False
    )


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
    if count != 0 and problem.is_balanced and not epsilon and fits_compiled(problem):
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
    task = partial(_from_start, final, max_iter, local)
    best = task(starts[0])
    gap = best.iterate.cost - local.cost
    if final.epsilon or not problem.is_balanced or gap > 1e-12 * problem.spread * problem.total:
        for trial in map_chunks(task, starts[1:], n_jobs, "starts", nogil=True):
            best = min(best, trial, key=lambda one: one.value)
    return best


def _from_start(final: Descent, max_iter: int, local: Guess, start: tuple[int, int]) -> DescentState:
    """Descend from the start with this number and seed. The list is in doc/algorithms.md."""
    problem = final.problem
    number = start[0]
    rng = np.random.RandomState(start[1])
    can_blur = final.epsilon > 0 and problem.linear.n_entries <= _MAX_BLURRED_ENTRIES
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


def _check_init(init: Any, problem: GromovProblem) -> Any:
    if init is None:
        return None
    plan = (init._host or init).plan() if isinstance(init, Transport) else init
    shape = problem.linear.geometry.sizes
    plan = plan if sparse.issparse(plan) else as_floats(plan, "init")
    if plan.shape != shape:
        raise ValueError(f"init must be a plan of shape {shape}; got {plan.shape}.")
    plan = sparse.csr_array(plan, dtype=np.float64)
    check_finite(plan.data, "init")
    if plan.min() < 0:
        raise ValueError("init has a negative entry.")
    return plan


def _warn_if_short(result: GromovTransport, is_at_rest: bool) -> None:
    if result.converged:
        return
    if not result.marginals[0].any():
        advice = "No mass moves, because moving costs far more than tau: raise tau."
    else:
        advice = "Raise reg or tol." if is_at_rest else "The plan was still changing: raise max_iter or tol."
    warn_short_of_marginals("Gromov-Wasserstein", result, advice)
