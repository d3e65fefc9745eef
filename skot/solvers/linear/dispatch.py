"""Choosing the solver of a checked problem, and saying so if its answer falls short."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

from skot._progress import counting, is_ticking
from skot._validation import check_option, generator
from skot._warnings import warn_unconverged
from skot.backends import compiled
from skot.backends.devices import current_device
from skot.backends.threads import MIN_PARALLEL_ENTRIES, serial_blas
from skot.geometry.base import Geometry
from skot.geometry.on_device import OnDevice
from skot.numerics.annealing import STAGE_TOL
from skot.solvers.linear.entropic.l2_marginals import solve_l2_entropic
from skot.solvers.linear.entropic.sharded import can_shard
from skot.solvers.linear.entropic.sinkhorn import VARIANTS, Start, solve_entropic
from skot.solvers.linear.entropic.small_driver import solve_small_entropic
from skot.solvers.linear.exact.aggregation import is_lopsided, solve_by_aggregation
from skot.solvers.linear.exact.alternatives import ALTERNATIVES, solve_alternative
from skot.solvers.linear.exact.driver import solve_exact
from skot.solvers.linear.exact.line import as_line, solve_line
from skot.solvers.linear.forecast import warn_if_hours
from skot.solvers.linear.options import Options
from skot.solvers.linear.problem import BALANCED, Problem, Solution, cost_spread, with_own_copy
from skot.solvers.linear.stochastic.driver import METHODS, check_solver_params, online_start, solve_stochastic
from skot.solvers.linear.transport import Transport

# No other start can improve on an error this small.
_ROUNDING_ERROR = 1e-11
_MIN_COSTLY_ENTRIES = 2**30  # of a problem whose exact solution is too dear to try for the last digits


def solve_path(
    problem: Problem, path: Sequence[Options], init: Transport | str | None
) -> Iterator[Transport]:
    """Solve one problem under several options, each from the last result, sharing all that they can."""
    is_entropic = any(options.is_entropic for options in path)
    geometry = with_own_copy(problem.geometry) if is_entropic else problem.geometry
    with threads_for(problem):
        stored = geometry if _iterates_elsewhere(geometry, path) else geometry.for_many_passes()
        working = replace(problem, geometry=stored)
        unit = cost_spread(geometry, working) if any(options.follows_spread for options in path) else 0.0
    starts_online = isinstance(init, str) and init == "online"
    recent = [] if starts_online else _check_init(init, problem)
    for options in path:
        with threads_for(problem), counting("passes"):
            epsilon = options.resolve_epsilon(lambda: unit)
            warn_if_hours(working, epsilon, options.max_iter)
            start = _extrapolate(recent, epsilon)
            if starts_online and start is None:
                start = online_start(working, epsilon, generator(options.random_state))
            transport = run(working, geometry, epsilon, options, start)
        warn_if_short(transport, options)
        transport._follows_spread = options.follows_spread
        recent = [*recent[-1:], transport]
        yield transport


def _iterates_elsewhere(geometry: Geometry, path: Sequence[Options]) -> bool:
    """Tell whether all passes run on a device or a cluster, so that costs stored here would be of no use."""
    # Forbidden pairs call for an exact solve first, which runs here.
    is_all_sinkhorn = not geometry.forbids and all(
        one.is_entropic and one.solver not in METHODS for one in path
    )
    return current_device() is not None or (is_all_sinkhorn and can_shard(geometry))


def threads_for(problem: Problem) -> AbstractContextManager[None]:
    return serial_blas() if problem.n_entries >= MIN_PARALLEL_ENTRIES else nullcontext()


def run(
    problem: Problem, geometry: Geometry, epsilon: float, options: Options, start: Start | None
) -> Transport:
    """Solve a checked problem. The result keeps `geometry`, of which the problem's may be a stored copy."""
    solver = options.solver
    tol = options.tolerance(geometry)
    max_iter = options.max_iter
    if epsilon > 0:
        solver = "accelerated" if solver == "auto" else solver
        solution = _solve_regularised(problem, epsilon, solver, options, start)
    elif solver in ALTERNATIVES:
        solution = solve_alternative(problem, solver, tol, max_iter)
    elif solver in ("auto", "sort") and (line := as_line(problem)):
        solver = "sort"
        solution = solve_line(problem, line)
    elif solver == "sort":
        raise ValueError(
            "solver='sort' needs a balanced problem on a line, with a Euclidean or squared cost."
        )
    else:
        assert solver in ("auto", "simplex"), f"No branch runs {solver!r}."
        solver = "simplex"
        guess = None if start is None else start.g
        if max_iter is None and is_lopsided(points := replace(problem, geometry=geometry)):
            solution = solve_by_aggregation(points, tol, guess)
        else:
            solution = solve_exact(problem, tol, max_iter, guess)
    return Transport(problem, geometry, solution, epsilon, solver, tol)


def _solve_regularised(
    problem: Problem, epsilon: float, solver: str, options: Options, start: Start | None
) -> Solution:
    tol = options.tolerance(problem.geometry)
    if problem.has_l2_marginals:
        check_option(
            options.solver, "With marginal_penalty='l2' and entropy, solver", ("auto", "accelerated")
        )
        return solve_l2_entropic(problem, epsilon, tol, options.max_iter)
    if may_be_compiled_whole(problem, options) and (
        small := solve_small_entropic(problem, epsilon, tol, start)
    ):
        return small
    exact = None
    if problem.geometry.forbids and problem.tau == BALANCED:
        # This raises if the problem is infeasible, which Sinkhorn could never tell.
        exact = solve_exact(problem, tol, None, None)
    if solver in METHODS:
        return _solve_stochastically(problem, epsilon, options, start)
    assert solver in VARIANTS, f"No branch runs {solver!r}."
    solution = solve_entropic(problem, epsilon, solver, tol, options.max_iter, start)
    if solution.error <= max(tol, _ROUNDING_ERROR) or solver == "sinkhorn" or options.max_iter is not None:
        return solution
    is_too_dear_to_retry = problem.n_entries >= _MIN_COSTLY_ENTRIES and solution.error < STAGE_TOL / 10
    if is_too_dear_to_retry or isinstance(problem.geometry, OnDevice):
        return solution
    # Annealing has stalled, so epsilon is tiny: start again from the exact problem's duals.
    exact = exact or solve_exact(problem, tol, None, None)
    second = solve_entropic(problem, epsilon, solver, tol, None, Start(exact.g, 0.0, trusted=True))
    better = min(solution, second, key=lambda found: found.error)
    return replace(better, n_iter=solution.n_iter + second.n_iter)


def may_be_compiled_whole(problem: Problem, options: Options) -> bool:
    """One compiled call has no iterations to cap, to report or to run elsewhere."""
    is_default = options.solver == "auto" and options.max_iter is None
    return (
        is_default
        and problem.geometry.primitives is compiled
        and current_device() is None
        and not is_ticking()
    )


def _solve_stochastically(
    problem: Problem, epsilon: float, options: Options, start: Start | None
) -> Solution:
    parameters, finish = check_solver_params(options.solver, options.solver_params)
    tol = options.tolerance(problem.geometry)
    rng = generator(options.random_state)
    rough = solve_stochastic(problem, epsilon, options.solver, parameters, rng, tol, options.max_iter, start)
    left = options.max_iter and options.max_iter - rough.n_iter
    if rough.error <= tol or not finish or left == 0:
        return rough
    finishing = replace(options, solver="accelerated", max_iter=left, solver_params=None)
    final = _solve_regularised(problem, epsilon, "accelerated", finishing, Start(rough.g, epsilon))
    return replace(final, n_iter=rough.n_iter + final.n_iter, n_finishing_iter=final.n_iter)


def _check_init(init: Any, problem: Problem) -> list[Transport]:
    if init is None:
        return []
    if not isinstance(init, Transport) or init.g.shape[0] != len(problem.b):
        raise ValueError(
            f"init must be the Transport of a problem with {len(problem.b)} targets, or 'online'; "
            f"got {init!r}."
        )
    return [init._host or init]


def _extrapolate(recent: list[Transport], epsilon: float) -> Start | None:
    """Continue the line through the last two potentials, if epsilon is falling in shrinking steps."""
    if not recent:
        return None
    older, last = recent[0], recent[-1]
    step = last.epsilon - epsilon
    last_step = older.epsilon - last.epsilon
    share = step / last_step if 0 < step <= last_step else 0
    return Start(last.g + (last.g - older.g) * share, last.epsilon)


def warn_if_short(transport: Transport, options: Options) -> None:
    """Say how far a result is from converged, and what to change."""
    if transport.converged:
        return
    if transport.solver == "sinkhorn" or not check_solver_params(options.solver, options.solver_params)[1]:
        advice = "Use solver='auto', or raise max_iter, reg or tol."
    elif options.max_iter is not None and transport.n_iter >= options.max_iter:
        advice = "Raise max_iter, or leave it at None."
    elif not transport.marginals[0].any():
        advice = "The plan's mass underflows, because moving costs far more than tau: raise tau."
    elif transport.epsilon > 0:
        advice = (
            "Epsilon is too small beside these costs for float64: raise reg, epsilon or tol, remove far "
            "outliers, or use reg=0."
        )
    else:
        advice = "Rounding error stops further progress: raise tol, and write inf for prohibitive costs."
    warn_short_of_marginals(transport.solver, transport, advice)


def warn_short_of_marginals(solver: str, transport: Transport, advice: str) -> None:
    ending = f"{transport.n_iter} iterations, with a marginal error of {transport.marginal_error:.3g}"
    warn_unconverged(f"The {solver} solver did not converge: it stopped after {ending}. {advice}")
