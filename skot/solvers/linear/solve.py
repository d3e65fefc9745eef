"""`solve`: check the arguments, and take the shortest way to an answer in the caller's arrays."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from skot._arrays import first_foreign
from skot._progress import is_watched, reporting, reporting_if_long
from skot._typing import ArrayLike
from skot._validation import check_option
from skot.backends.devices import computing_on
from skot.backends.untraced import call_untraced
from skot.geometry import CostMatrix, PointCloud
from skot.solvers.linear.dispatch import may_be_compiled_whole, solve_path, warn_if_short
from skot.solvers.linear.entropic.small_driver import solve_small_entropic
from skot.solvers.linear.exact.line import as_line
from skot.solvers.linear.exact.small import is_small, solve_small
from skot.solvers.linear.foreign import in_callers_arrays, inputs_of
from skot.solvers.linear.options import Options
from skot.solvers.linear.penalised.own import solve_with_penalty
from skot.solvers.linear.problem import Problem, cost_spread, make_problem, with_own_copy
from skot.solvers.linear.resident import solve_resident
from skot.solvers.linear.transport import Transport

_MAX_DIRECT_ENTRIES = 2**14  # of a problem that takes about a millisecond
_MIN_LONG_ENTRIES = 2**22  # of a problem that could take long


def solve(
    cost: Any,
    a: ArrayLike = None,
    b: ArrayLike = None,
    *,
    reg: float = 0.0,
    epsilon: float | None = None,
    tau: float | tuple[float, float] | None = None,
    marginal_penalty: str = "kl",
    mass: float | None = None,
    penalty: Any = None,
    solver: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    init: Transport | str | None = None,
    backend: str = "auto",
    solver_params: Mapping[str, Any] | None = None,
    random_state: Any = 0,
    verbose: bool | None = None,
) -> Transport:
    """Solve an optimal transport problem.

    Minimises `<C, P> + epsilon KL(P | a⊗b)` over plans P with marginals `a` and `b`, where
    `KL(p | q) = Σ p log(p / q) - p + q` (Peyré and Cuturi, *Computational Optimal Transport*, 2019).

    Parameters
    ----------
    cost : geometry, array-like or sparse matrix of shape (n, m)
        A `PointCloud`, a `Grid` or a matrix. An `inf` or an absent entry forbids a pair.
    a : array-like of shape (n,), default=None
    b : array-like of shape (m,), default=None
        Masses, taken as given. None is uniform with total 1.
    reg : float, default=0.0
        Regularisation without units: `epsilon` is `reg` times the cost's spread. 0 is exact transport.
    epsilon : float, default=None
        Regularisation in cost units. Overrides `reg`.
    tau : float or pair of floats, default=None
        Replaces the marginal constraints by `tau_a KL(P1 | a) + tau_b KL(Pᵀ1 | b)`, in cost units.
        `inf` keeps a side hard.
    marginal_penalty : {"kl", "l2"}, default="kl"
        With "l2", each side pays `tau / 2` times the squared gap instead, as in `tau_a / 2 |P1 - a|²`. A
        point may then keep all its mass. Gaps are masses, so a like effect takes about n times the `tau`.
    mass : float, default=None
        Partial transport: the fraction of the smaller total that moves.
    penalty : callable or pair of callables, default=None
        A differentiable term of your own, added to a balanced objective. `penalty(P)` takes a dense plan,
        which may have zeros, and returns the value and its gradient; or give one function for each. The
        descent ends when the gain still possible is `tol` of the first, or after `max_iter` steps, by default
        1,000 if its pace could get there. Unless the penalty is convex, its optimum is local.
    solver : str, default="auto"
        When exact, "simplex"; if balanced, also "auction", "dual_ascent", "proximal", or "sort" on a line.
        When entropic, "accelerated", "log" (the same without a stored kernel) or "sinkhorn" (the plain
        iteration, as a baseline); if balanced, also the stochastic "sag", "asgd", "greenkhorn",
        "greedy_stochastic" and "online".
    tol : float, default=None
        The L1 error of both marginals over the total mass: 1e-6, or 1e-4 for a float32 cost.
    max_iter : int, default=None
        A cap on `n_iter`. By default only "sinkhorn" has one, of 10,000.
    init : Transport or "online", default=None
        A result to start from, of a problem with the same m targets, or one pass of online Sinkhorn. It
        changes the time, not the answer.
    backend : {"auto", "numba", "numpy", "torch", "jax"}, default="auto"
        What iterates. "auto" is Numba for arrays on the CPU, and else the arrays' own library. "numpy" is the
        slower reference. Exact and stochastic solvers always run on the CPU.
    solver_params : dict, default=None
        The step sizes, batch sizes and sampling rules of a stochastic solver; the manual lists them.
        `{"finish": False}` keeps the accelerated solver from taking over when it stalls.
    random_state : int, RandomState or None, default=0
        Seeds the stochastic solvers.
    verbose : bool, default=None
        Whether to print progress. By default only a solve that has run for half a minute does, to stderr.

    Returns
    -------
    Transport

    Warns
    -----
    ConvergenceWarning
        Whenever the result's `converged` is False.
    UserWarning
        At the start, if the solve may take hours.

    Examples
    --------
    >>> from skot import solve
    >>> from skot.geometry import PointCloud
    >>> solve(PointCloud([0, 1], [10, 11])).cost
    100.0
    >>> round(solve(PointCloud([0, 1], [0, 1]), epsilon=1).value, 5)
    0.37989
    """
    settings = reg, epsilon, solver, tol, max_iter, solver_params, random_state
    relaxation = tau, mass, marginal_penalty
    return call_untraced(_solve, cost, a, b, relaxation, penalty, settings, init, backend, verbose)


def _solve(
    cost: Any,
    a: Any,
    b: Any,
    relaxation: tuple[Any, Any, Any],
    penalty: Any,
    settings: Any,
    init: Any,
    backend: str,
    verbose: bool | None,
) -> Transport:
    options = Options(*settings)
    inputs = inputs_of(cost, a, b)
    tau, mass, marginal_penalty = relaxation
    check_option(marginal_penalty, "marginal_penalty", ("kl", "l2"))
    if marginal_penalty == "l2" and tau is None:
        raise ValueError("marginal_penalty='l2' needs tau, the weight of that penalty.")
    is_plain = tau is None and mass is None and penalty is None and init is None and not verbose
    is_on_host = isinstance(backend, str) and backend == "auto" and first_foreign(*inputs.values()) is None
    if is_plain and not is_on_host and (resident := solve_resident(cost, inputs, options, backend)):
        warn_if_short(resident, options)
        return resident
    if is_plain and is_on_host:
        problem = make_problem(cost, a, b)
        return _solve_small(problem, options) or _solve_one(problem, options, None, verbose)
    with computing_on(backend, *inputs.values()):
        problem = make_problem(cost, a, b, tau, mass, backend, marginal_penalty)
        if penalty is None:
            transport = _solve_one(problem, options, init, verbose)
        else:
            with _report(problem, verbose):
                transport = solve_with_penalty(problem, penalty, options, init)
    return in_callers_arrays(transport, inputs, backend, differentiable=penalty is None)


def _solve_one(
    problem: Problem, options: Options, init: Transport | str | None, verbose: bool | None
) -> Transport:
    with _report(problem, verbose):
        return next(solve_path(problem, [options], init))


def _solve_small(problem: Problem, options: Options) -> Transport | None:
    """Go straight to the compiled solver: preparing for a long run would take longer than it does."""
    geometry = problem.geometry
    is_cheap = type(geometry) is CostMatrix or (type(geometry) is PointCloud and geometry.formula is not None)
    if not is_cheap or geometry.forbids or problem.n_entries > _MAX_DIRECT_ENTRIES:
        return None
    if is_watched() or not may_be_compiled_whole(problem, options):
        return None
    tol = options.tolerance(geometry)
    epsilon = options.resolve_epsilon(lambda: cost_spread(geometry, problem))
    if epsilon:
        solution = solve_small_entropic(problem, epsilon, tol, None)
        geometry = with_own_copy(geometry)
    else:
        solution = solve_small(problem) if is_small(*geometry.sizes) and not as_line(problem) else None
    if solution is None or not solution.error <= tol:
        return None
    transport = Transport(problem, geometry, solution, epsilon, "accelerated" if epsilon else "simplex", tol)
    transport._follows_spread = options.follows_spread
    return transport


def _report(problem: Problem, verbose: bool | None) -> AbstractContextManager[None]:
    if verbose is None and problem.n_entries >= _MIN_LONG_ENTRIES:
        return reporting_if_long("solve")
    return reporting("solve", verbose) if verbose else nullcontext()
