"""`solve_gromov`: check a problem, and search for a full plan or for one of low rank."""

from typing import Any

import numpy as np
from scipy import sparse

from skot._arrays import warn_if_gradient_is_lost
from skot._typing import ArrayLike
from skot._validation import as_floats, check_finite, check_option
from skot.backends import BACKENDS
from skot.backends.compiled.first_call import uncompiled_if_quick
from skot.backends.devices import computing_on
from skot.solvers.gromov.low_rank import match_low_rank
from skot.solvers.gromov.problem import GromovProblem, make_gromov_problem
from skot.solvers.gromov.search import check_n_init, match
from skot.solvers.gromov.small import python_search_seconds
from skot.solvers.linear.foreign import in_callers_arrays, inputs_of
from skot.solvers.linear.low_rank.result import LowRankTransport
from skot.solvers.linear.options import Options
from skot.solvers.linear.transport import Transport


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
    loss: str = "square",
    rank: int | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Any = None,
    n_jobs: int | None = None,
    random_state: Any = 0,
    backend: str = "auto",
) -> Any:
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
    feature_cost : array-like of shape (n, m), or PointCloud, default=None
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
    loss : {"square", "kl"}, default="square"
        "kl" compares entries x of D1 and y of D2 by `x log(x / y) - x + y`, which suits counts and
        similarities. None may be negative, and a 0 in D2 counts as 1e-18 of its largest entry.
    rank : int, default=None
        Route all mass through so many hubs (Scetbon, Peyré and Cuturi, 2022), in place of `reg` and `mass`.
        If the structures and `feature_cost` are squared Euclidean clouds, time and memory are then linear in
        the points. It runs on the CPU, and ends when ten steps gain less than `tol` spreads, by default 1e-4.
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
    GromovTransport, or with `rank` a LowRankTransport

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

    Two groups of unequal sizes find each other through two hubs:

    >>> from skot.geometry import PointCloud
    >>> X, Y = [0, 1, 2, 50], [[0, 50], [0, 0], [1, 0], [0, 1]]
    >>> solve_gromov(PointCloud(X, X), PointCloud(Y, Y), rank=2).plan()[3].round(3)
    array([0.25, 0.  , 0.  , 0.  ])
    """
    problem = make_gromov_problem(
        D1, D2, a, b, feature_cost, alpha, tau, mass, semi_relaxed, loss, rank is not None
    )
    options = Options(reg, epsilon, "auto", tol, max_iter)
    arrays = [*inputs_of(D1, a, b).values(), *inputs_of(D2, feature_cost, None).values()]
    if rank is not None:
        if options.is_entropic:
            raise ValueError("rank and reg or epsilon are two ways to smooth a plan; give one.")
        check_option(backend, "backend", BACKENDS)
        warn_if_gradient_is_lost(*arrays)
        start = init if isinstance(init, LowRankTransport) else _check_init(init, problem)
        return match_low_rank(problem, rank, options, n_init, start, n_jobs, random_state)
    is_plain = (
        problem.is_balanced and not problem.is_kl and not options.is_entropic and check_n_init(n_init) is None
    )
    seconds = python_search_seconds(*problem.linear.geometry.sizes) if is_plain else np.inf
    with computing_on(backend, *arrays), uncompiled_if_quick(seconds):
        found = match(problem, options, n_init, _check_init(init, problem), n_jobs, random_state)
    return in_callers_arrays(
        found, {str(k): one for k, one in enumerate(arrays)}, backend, differentiable=False
    )


def _check_init(init: Any, problem: GromovProblem) -> Any:
    if init is None:
        return None
    plan = (init._host or init) if isinstance(init, Transport) else init
    plan = plan.plan() if isinstance(plan, Transport | LowRankTransport) else plan
    shape = problem.linear.geometry.sizes
    plan = plan if sparse.issparse(plan) else as_floats(plan, "init")
    if plan.shape != shape:
        raise ValueError(f"init must be a plan of shape {shape}; got {plan.shape}.")
    plan = sparse.csr_array(plan, dtype=np.float64)
    check_finite(plan.data, "init")
    if plan.min() < 0:
        raise ValueError("init has a negative entry.")
    return plan
