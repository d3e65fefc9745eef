"""`solve_coot`: check a problem, descend from several starts, and say so if the best falls short."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skot._frames import column_labels, row_labels
from skot._labels import aligned, aligned_table
from skot._memory import require_room
from skot._scaling import root_mean_square
from skot._typing import Array, ArrayLike
from skot._validation import (
    as_floats,
    as_points,
    check_distances,
    check_finite,
    check_masses,
    check_optional_number,
    generator,
)
from skot.backends.jobs import map_chunks
from skot.backends.threads import map_and_sum, thread_count
from skot.numerics.stopping import warn_unless_converged
from skot.solvers.co_optimal.descent import Axis, CoProblem, State
from skot.solvers.co_optimal.result import CoTransport
from skot.solvers.co_optimal.starts import INDEPENDENT, column_start, with_fewer_rows
from skot.solvers.gromov.problem import no_cost
from skot.solvers.gromov.search import check_n_init
from skot.solvers.linear.dispatch import warn_if_short
from skot.solvers.linear.options import Options
from skot.solvers.linear.problem import have_one_total, make_problem

_TOL, _MAX_ITER = 1e-6, 1000
# Starts are compared on so many rows, at this tolerance, after at most so many rounds.
_TRIAL_ROWS, _TRIAL_TOL, _TRIAL_ITER = 120, 1e-3, 10
_MIN_INIT, _MAX_INIT = 3, 8
_INIT_ENTRIES = 2**16  # n_init="auto" is this over the pairs of columns
_SIDE_BY_SIDE = range(2**15, 2**23)  # pairs of rows
_PLAN_BYTES = 24  # that a step may hold for each pair


def solve_coot(
    X: ArrayLike,
    Y: ArrayLike,
    a: ArrayLike = None,
    b: ArrayLike = None,
    *,
    column_a: ArrayLike = None,
    column_b: ArrayLike = None,
    reg: float = 0.0,
    epsilon: float | None = None,
    tau: float | tuple[float, float] | None = None,
    column_reg: float | None = None,
    column_epsilon: float | None = None,
    column_tau: float | tuple[float, float] | None = None,
    row_cost: ArrayLike = None,
    column_cost: ArrayLike = None,
    n_init: int | str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    n_jobs: int | None = None,
    random_state: Any = 0,
) -> CoTransport:
    """Match the rows of two tables, and their columns too: co-optimal transport.

    Minimises `Σ (X_ik - Y_jl)² P_ij Q_kl` over a plan P between the rows and a plan Q between the columns
    (Redko, Vayer, Flamary and Courty, 2020). Each plan may have the entropy and the relaxed marginals of
    `solve`. The problem is not convex: the result is the best of several local optima.

    Parameters
    ----------
    X : array-like of shape (n, n_features)
    Y : array-like of shape (m, n_target_features)
        Entries are compared as they are, so give both tables like units.
    a, b : array-like of shapes (n,) and (m,), default=None
        The rows' masses, taken as given. None is uniform with total 1.
    column_a, column_b : array-like, default=None
        Likewise for the columns of X and of Y.
    reg : float, default=0.0
        Regularisation without units. The spread is twice the product of the tables' standard deviations.
        0 gives sparse plans.
    epsilon : float, default=None
        Regularisation in cost units. Overrides `reg`.
    tau : float or pair of floats, default=None
        Unbalanced matching, as in `solve`: the KL penalties on a plan's marginals.
    column_reg, column_epsilon, column_tau : default=None
        The same for the columns' plan, where it should differ from the rows'. `inf` keeps a marginal hard.
    row_cost : array-like of shape (n, m), default=None
    column_cost : array-like of shape (n_features, n_target_features), default=None
        Costs to add under P and under Q, for what is known beforehand.
    n_init : int or "auto", default="auto"
        The number of starts. "auto" falls from 8 for narrow tables to 3 for wide ones.
    tol : float, default=None
        The L1 error of the marginals, and the share of the value that a last round may gain. None is 1e-6.
    max_iter : int, default=None
        A cap on the rounds of one descent; None is 1,000.
    n_jobs : int, default=None
        joblib workers, among which the starts are shared.
    random_state : int, RandomState or None, default=0
        Draws the starts.

    Returns
    -------
    CoTransport

    Warns
    -----
    ConvergenceWarning
        Whenever the result's `converged` is False.

    Examples
    --------
    >>> from skot import solve_coot
    >>> found = solve_coot([[0, 1, 2], [5, 9, 7]], [[9, 7, 5], [1, 2, 0]])
    >>> round(found.cost, 9), found.row_plan.toarray(), found.columns.matching()
    (0.0, array([[0. , 0.5],
           [0.5, 0. ]]), array([2, 0, 1]))
    """
    options = Options(reg, epsilon, "auto", tol, max_iter)
    check_optional_number(column_reg, "column_reg")
    check_optional_number(column_epsilon, "column_epsilon")
    is_like_rows = column_reg is None and column_epsilon is None
    column_options = (
        options if is_like_rows else Options(column_reg or 0.0, column_epsilon, "auto", tol, None)
    )
    x, y = centred_tables(as_points(X, "X"), as_points(Y, "Y"))
    labels = (row_labels(X), row_labels(Y)), (column_labels(X), column_labels(Y))
    rows = make_axis(x, y, (a, b), tau, row_cost, labels[0], "row")
    relaxation = tau if column_tau is None else column_tau
    columns = make_axis(x.T, y.T, (column_a, column_b), relaxation, column_cost, labels[1], "column")
    problem = make_co_problem(rows, columns, options, column_options)
    return co_match(problem, options, n_init, n_jobs, random_state)


def centred_tables(X: Array, Y: Array) -> tuple[Array, Array]:
    """A constant in both tables changes nothing, but would drown their products in rounding."""
    centre = np.median(X).astype(np.float64)
    X, Y = X - centre, Y - centre
    check_distances(np.array([np.abs(X).max(), np.abs(Y).max()]), "X or Y")
    return X, Y


def make_axis(X: Array, Y: Array, masses: Any, tau: Any, own_cost: ArrayLike, labels: Any, kind: str) -> Axis:
    """Check what is asked of the plan between the rows, or between the columns if that is the `kind`."""
    shape = len(X), len(Y)
    require_room(f"A plan between the {kind}s", shape, _PLAN_BYTES, f"Use a sample of the {kind}s.")
    names = ("a", "b") if kind == "row" else ("column_a", "column_b")
    a, b = (
        check_masses(aligned(given, known, name, table), name, size, f"{table} has {size} {kind}s")
        for given, known, name, table, size in zip(masses, labels, names, "XY", shape, strict=True)
    )
    if own_cost is not None:
        name = f"{kind}_cost"
        own_cost = as_floats(aligned_table(own_cost, labels[0], labels[1], name, "X and Y"), name).astype(
            np.float64
        )
        if own_cost.shape != shape:
            raise ValueError(f"{name} has shape {own_cost.shape}, but X and Y call for {shape}.")
        check_finite(own_cost, name)
    if tau is None and not have_one_total(a.sum(), b.sum()):
        raise ValueError(
            f"{names[0]} and {names[1]} have different totals ({a.sum():.8g} and {b.sum():.8g}). Normalise "
            "them, or set tau."
        )
    return Axis(X, Y, make_problem(no_cost(shape), a, b, tau), 0.0, own_cost)


def make_co_problem(rows: Axis, columns: Axis, options: Options, column_options: Options) -> CoProblem:
    """Turn each `reg` into epsilon. One plan's costs grow with the other's mass."""
    sides = (rows.X, rows.linear.a, columns.linear.a), (rows.Y, rows.linear.b, columns.linear.b)
    deviations = []
    for table, a, b in sides:
        a, b = a / a.sum(), b / b.sum()
        deviations.append(float(root_mean_square(root_mean_square(table - a @ table @ b, b), a)))
    unit = 2 * deviations[0] * deviations[1] or max(deviations) ** 2 or 1.0
    spreads = unit * columns.linear.a.sum(), unit * rows.linear.a.sum()
    rows = replace(rows, epsilon=options.resolve_epsilon(lambda: spreads[0]))
    columns = replace(columns, epsilon=column_options.resolve_epsilon(lambda: spreads[1]))
    return CoProblem(rows, columns, spreads[0])


def co_match(
    problem: CoProblem, options: Options, n_init: Any, n_jobs: int | None, random_state: Any
) -> CoTransport:
    """Solve a checked problem."""
    rng = generator(random_state)
    tol, max_iter = options.tol or _TOL, options.max_iter or _MAX_ITER
    auto = int(np.clip(_INIT_ENTRIES // problem.columns.linear.n_entries, _MIN_INIT, _MAX_INIT))
    starts = list(enumerate(rng.integers(2**31, size=check_n_init(n_init) or auto).tolist()))
    sample = with_fewer_rows(problem, _TRIAL_ROWS, rng)

    def descend_from_best(group: list[tuple[int, int]]) -> tuple[State, int]:
        if len(group) == 1:
            plan = column_start(problem, *group[0])
        else:
            task = partial(_trial, problem, sample, min(max_iter, _TRIAL_ITER))
            plan = min(map_chunks(task, group, n_jobs, "starts", nogil=True), key=lambda trial: trial[0])[1]
        return problem.descend(problem.start(plan, tol), tol, max_iter), 0

    # A sample cannot judge the independent start, which rests on all the rows' means. So it always goes on.
    independent = [start for start in starts if start[0] == INDEPENDENT]
    groups = [group for group in ([one for one in starts if one not in independent], independent) if group]
    # The simplex runs in one thread, so short descents gain by running side by side.
    n_threads = thread_count() if problem.rows.linear.n_entries in _SIDE_BY_SIDE else 1
    states = map_and_sum(descend_from_best, groups, n_threads)[0]
    return _result(min(states, key=lambda state: state.value), tol)


def _trial(problem: CoProblem, sample: CoProblem, max_iter: int, start: tuple[int, int]) -> tuple[float, Any]:
    """Return the value that a start reaches on the sample, and the start."""
    plan = column_start(problem, *start)
    return sample.descend(sample.start(plan, _TRIAL_TOL), _TRIAL_TOL, max_iter).value, plan


def _result(state: State, tol: float) -> CoTransport:
    is_at_rest = warn_unless_converged("Co-optimal transport", state.gain, tol, state.n_iter)
    for plan in (state.rows, state.columns):
        warn_if_short(plan, Options(0.0, plan.epsilon, "auto", tol, None))
        plan._relaxation = plan._cloud = None  # Its points are not the user's, so it has no gradients.
    converged = is_at_rest and state.rows.converged and state.columns.converged
    return CoTransport(
        float(state.cost), float(state.value), state.rows, state.columns, converged, state.n_iter
    )
