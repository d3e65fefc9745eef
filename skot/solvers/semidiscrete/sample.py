"""Cells for a finite sample."""

import numpy as np

from skot._typing import Array
from skot.backends import Formula
from skot.geometry import PointCloud
from skot.geometry.base import EVERYTHING, Arcs, finite
from skot.measures.distinct import first_of_each, merge_equal_rows
from skot.solvers.linear.dispatch import run, threads_for
from skot.solvers.linear.entropic.sinkhorn import Start
from skot.solvers.linear.exact.aggregation import solve_by_aggregation
from skot.solvers.linear.exact.plans import exact_solution
from skot.solvers.linear.exact.small import is_small
from skot.solvers.linear.options import Options
from skot.solvers.linear.problem import Problem, cost_spread
from skot.solvers.linear.transport import Transport
from skot.solvers.semidiscrete.partition import Partition, stored_if_slow
from skot.solvers.semidiscrete.ties import round_to_assignment, untied_potentials


def solve_sample(
    cloud: PointCloud, a: Array, capacities: Array, options: Options
) -> tuple[Transport, Partition]:
    """Return the transport from the points to the sites, and the cells of those that have capacity."""
    active = np.flatnonzero(capacities)
    problem = Problem(stored_if_slow(cloud), a, capacities)
    with threads_for(problem):
        if options.is_entropic:
            epsilon = options.resolve_epsilon(lambda: cost_spread(cloud, problem))
            found = run(problem, cloud, epsilon, options, None)
            g = found.g[active]
        else:
            found, g = _solve_exactly(problem, cloud, active, options)
    return found, Partition(g, found.marginals[1][active], found.cost, found.n_iter)


def _solve_exactly(
    problem: Problem, cloud: PointCloud, active: Array, options: Options
) -> tuple[Transport, Array]:
    """Merge equal rows, which must share a cell, and find potentials that leave no row on a border."""
    geometry = problem.geometry
    _, shares, places = merge_equal_rows(cloud.X, problem.a)
    merged = geometry.take(first_of_each(places, problem.a))
    found = _solve_merged(Problem(merged, shares, problem.b), cloud, options)
    plan = found._sparse()
    entries = plan[:, active].tocoo()
    labels = round_to_assignment(entries.data, entries.row, entries.col, shares)
    untied = untied_potentials(merged.take(EVERYTHING, active), found.g[active], labels)
    flows = plan[places].multiply((problem.a / np.bincount(places, problem.a)[places])[:, None]).tocoo()
    arcs = Arcs(flows.row, flows.col, geometry.pair_costs(flows.row, flows.col))
    f = finite(geometry.c_transform(found.g))
    solution = exact_solution(problem, arcs, flows.data, f, found.g, found.n_iter, found.converged)
    return Transport(problem, cloud, solution, 0.0, found.solver, options.tolerance(cloud)), untied


def _solve_merged(problem: Problem, cloud: PointCloud, options: Options) -> Transport:
    geometry = problem.geometry
    # With a start, small problems too take the simplex whose tolerance an outlier cannot inflate.
    start = Start(np.zeros(len(problem.b)), 0.0) if is_small(*geometry.sizes) else None
    if start or options.max_iter or cloud.formula == Formula.SQEUCLIDEAN:
        return run(problem, geometry, 0.0, options, start)
    tol = options.tolerance(cloud)
    return Transport(problem, geometry, solve_by_aggregation(problem, tol, None), 0.0, "simplex", tol)
