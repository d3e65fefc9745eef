from typing import Any

import numpy as np

from skot._memory import require_room
from skot._typing import Array, ArrayLike
from skot.geometry.base import Arcs, hide_massless
from skot.numerics.newton import solve_regularised
from skot.numerics.stopping import Budget, budget_of
from skot.solvers.linear.constrained.plans import as_transport, independent_plan, plain_program
from skot.solvers.linear.dispatch import solve_path
from skot.solvers.linear.exact.driver import solve_exact
from skot.solvers.linear.options import Options
from skot.solvers.linear.problem import Problem, cost_spread, make_problem
from skot.solvers.linear.transport import Transport

_FIRST_ARCS = 16  # for each row
_ARC_GROWTH = 3  # arcs priced, for each that the fullest row uses
_ARC_BYTES = 200


def solve_quadratic(
    cost: Any,
    a: ArrayLike = None,
    b: ArrayLike = None,
    *,
    reg: float = 0.001,
    epsilon: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Transport:
    """Solve a balanced transport problem with a quadratic penalty, whose plan is both unique and sparse.

    Minimises `<C, P> + epsilon / 2 Σ (P - R)² / R`, where R is `a⊗b` over the total mass (Peyré and Cuturi,
    *Computational Optimal Transport*, Remark 4.10). With the default masses, a penalty of `γ / 2 Σ P²` is
    `epsilon = γ / (n m)`.

    Parameters
    ----------
    cost, a, b, epsilon, tol
        As in `solve`.
    reg : float, default=0.001
        As in `solve`. Time and memory grow with the number of pairs in the plan, and so with `reg`.
    max_iter : int, default=None
        A cap on the Newton steps.

    Returns
    -------
    Transport
        Its plan is a CSR array: `P = R · max(0, 1 + (f ⊕ g - C) / epsilon)`.

    Examples
    --------
    >>> from skot import solve_quadratic
    >>> solve_quadratic([[0, 1], [1, 0]], epsilon=1).plan().toarray().round(4)
    array([[0.375, 0.125],
           [0.125, 0.375]])
    """
    options = Options(reg, epsilon, "auto", tol, max_iter)
    problem = make_problem(cost, a, b)
    tol = options.tolerance(problem.geometry)
    if not (epsilon := options.resolve_epsilon(lambda: cost_spread(problem.geometry, problem))):
        return next(solve_path(problem, [Options(0.0, None, "auto", tol, None)], None))
    return quadratic_transport(problem, epsilon, tol, budget_of(max_iter))


def quadratic_transport(problem: Problem, epsilon: float, tol: float, budget: Budget) -> Transport:
    geometry = problem.geometry
    # The exact plan's arcs keep every shortlist feasible, and its duals are a good start.
    exact = solve_exact(problem, tol, None, None)
    n, m = geometry.sizes
    keys = exact.entries[1] * m + exact.entries[2]
    multipliers = np.append(exact.f, exact.g)
    count = _FIRST_ARCS
    keys = np.union1d(keys, _wanted(problem, np.append(np.full(n, np.inf), exact.g), count))
    while True:
        arcs = Arcs(*np.divmod(keys, m), geometry.pair_costs(*np.divmod(keys, m)))
        program = plain_program(problem, arcs)
        reference = independent_plan(problem, arcs)
        found = solve_regularised(program, reference, _quadratic_conjugate, epsilon, multipliers, tol, budget)
        longest = int(np.bincount(arcs.rows, found.x > 0).max())
        multipliers = found.multipliers
        count = min(_ARC_GROWTH * longest + _FIRST_ARCS, m)
        require_room("A shortlist", (n, count), _ARC_BYTES, "Lower reg for a sparser plan.")
        wanted = _wanted(problem, multipliers + epsilon / 2, count)
        if not len(fresh := wanted[keys[np.searchsorted(keys[:-1], wanted)] != wanted]):
            break
        keys = np.sort(np.append(keys, fresh))
    penalty = (found.x @ (found.x / reference) + problem.a.sum()) / 2 - found.x.sum()
    return as_transport(problem, arcs, program, found, epsilon, penalty, tol, budget)


def _wanted(problem: Problem, multipliers: Array, count: int) -> Array:
    """Return, as flat positions, each row's best `count` pairs among those that cost less than `f ⊕ g`."""
    f, g = np.split(multipliers, [len(problem.a)])
    arcs = problem.geometry.cheapest(hide_massless(g, problem.b), count, hide_massless(f, problem.a))
    return arcs.rows * len(g) + arcs.columns


def _quadratic_conjugate(gains: Array) -> tuple[Array, Array, Array]:
    ratios = np.maximum(1 + gains, 0)
    return ratios, ratios > 0, ratios**2 / 2
