"""Cells for a finite sample."""

import numpy as np

from skot._typing import Array
from skot.geometry import PointCloud
from skot.geometry.base import EVERYTHING, Arcs
from skot.measures.distinct import merge_equal_rows
from skot.solvers.linear.dispatch import run, threads_for
from skot.solvers.linear.entropic.sinkhorn import Start
from skot.solvers.linear.exact.plans import exact_solution
from skot.solvers.linear.exact.small import is_small
from skot.solvers.linear.options import Options
from skot.solvers.linear.problem import Problem, cost_spread
from skot.solvers.linear.transport import Transport
from skot.solvers.semidiscrete.partition import Partition
from skot.solvers.semidiscrete.ties import round_to_assignment, untied_potentials


def solve_sample(
    points: Array, a: Array, sites: Array, capacities: Array, options: Options
) -> tuple[Transport, Partition]:
    """Return the transport to the sites, and the cells of those that have capacity."""
    cloud = PointCloud(points, sites)
    active = np.flatnonzero(capacities)
    problem = Problem(cloud, a, capacities)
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
    distinct, shares, places = merge_equal_rows(cloud.X, problem.a)
    merged = cloud.between(distinct, cloud.Y)
    # With a start, small problems too take the simplex whose tolerance an outlier cannot inflate.
    start = Start(np.zeros(len(problem.b)), 0.0) if is_small(*merged.sizes) else None
    found = run(Problem(merged, shares, problem.b), merged, 0.0, options, start)
    plan = found._sparse()
    entries = plan[:, active].tocoo()
    labels = round_to_assignment(entries.data, entries.row, entries.col, shares)
    untied = untied_potentials(merged.take(EVERYTHING, active), found.g[active], labels)
    flows = plan[places].multiply((problem.a / np.bincount(places, problem.a)[places])[:, None]).tocoo()
    arcs = Arcs(flows.row, flows.col, cloud.pair_costs(flows.row, flows.col))
    f = cloud.c_transform(found.g)
    solution = exact_solution(problem, arcs, flows.data, f, found.g, found.n_iter, found.converged)
    return Transport(problem, cloud, solution, 0.0, found.solver, options.tolerance(cloud)), untied
