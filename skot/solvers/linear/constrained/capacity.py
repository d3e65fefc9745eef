from typing import Any

import numpy as np

from skot._frames import is_frame
from skot._labels import aligned_table
from skot._typing import ArrayLike
from skot._validation import as_floats
from skot.solvers.linear.constrained.plans import plain_program, solve_constrained, usable_arcs
from skot.solvers.linear.options import Options
from skot.solvers.linear.problem import labels_of, make_problem
from skot.solvers.linear.transport import Transport


def solve_capacitated(
    cost: Any,
    a: ArrayLike = None,
    b: ArrayLike = None,
    *,
    capacity: ArrayLike,
    reg: float = 0.0,
    epsilon: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Transport:
    """Solve a balanced transport problem in which each pair carries a limited mass.

    The objective is that of `solve`, with `P <= capacity` (Peyré and Cuturi, *Computational Optimal
    Transport*, 10.3). Every pair is a variable, so this suits up to about a thousand points a side.

    Parameters
    ----------
    cost, a, b, reg, epsilon, tol
        As in `solve`.
    capacity : float or array-like that broadcasts to shape (n, m)
        The most that a pair may carry, in the units of the masses; `inf` is no limit.
    max_iter : int, default=None
        A cap on the Newton steps of an entropic solve.

    Returns
    -------
    Transport
        With entropy, `P = min(capacity, a⊗b · exp((f ⊕ g - C) / epsilon))`. When exact, P is 0 where
        `f ⊕ g < C` and full where `f ⊕ g > C`.

    Raises
    ------
    ValueError
        If the capacities cannot carry the masses.

    Examples
    --------
    >>> from skot import solve_capacitated
    >>> solve_capacitated([[0, 1], [1, 0]], capacity=0.4).plan().toarray().round(6)
    array([[0.4, 0.1],
           [0.1, 0.4]])
    """
    options = Options(reg, epsilon, "auto", tol, max_iter)
    problem = make_problem(cost, a, b)
    if is_frame(capacity):
        capacity = aligned_table(capacity, *labels_of(cost), "capacity", "cost")
    limits = as_floats(capacity, "capacity").astype(np.float64)
    shape = problem.geometry.sizes
    sizes = zip(limits.shape[::-1], shape[::-1], strict=False)
    if limits.ndim > 2 or any(size not in (1, full) for size, full in sizes):
        raise ValueError(f"capacity has shape {limits.shape}, but cost has shape {shape}.")
    if not (limits >= 0).all():
        raise ValueError("capacity must have no NaN or negative entry.")
    arcs = usable_arcs(problem)
    caps = np.broadcast_to(limits, shape)[arcs.rows, arcs.columns]
    program = plain_program(problem, arcs)._replace(caps=caps)
    room = program.constraints @ program.caps
    point = np.argmax(program.totals - room)
    if room[point] < program.totals[point] * (1 - options.tolerance(problem.geometry)):
        where = f"source {point}" if point < shape[0] else f"target {point - shape[0]}"
        raise ValueError(
            f"The capacities are too small: {where} has mass {program.totals[point]:.6g}, but its pairs "
            f"carry only {room[point]:.6g}."
        )
    message = "The capacities are too small: some sources together cannot place their mass on any targets."
    return solve_constrained(problem, arcs, program, options, lambda: ValueError(message))
