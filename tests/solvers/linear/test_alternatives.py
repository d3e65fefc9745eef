"""The auction, dual ascent and proximal solvers, against optimality conditions and HiGHS."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from skot import solve
from skot.geometry import PointCloud
from tests.problems import assert_optimal, awkward, linear_program, squared

each_solver = pytest.mark.parametrize("solver", ["auction", "dual_ascent", "proximal"])


@each_solver
@pytest.mark.parametrize("seed", range(4))
def test_awkward_clouds(solver, seed):
    X, Y, a, b = awkward(seed, 40, 31)
    found = solve(PointCloud(X, Y), a, b, solver=solver)
    assert_optimal(found, squared(X, Y), a, b)
    assert found.solver == solver
    assert (found.n_finishing_iter > 0) == (solver == "proximal")


@each_solver
@pytest.mark.parametrize("seed", range(12))
def test_ties_forbidden_pairs_and_infeasible_costs(solver, seed):
    rng = np.random.default_rng(seed)
    C = np.where(rng.random((8, 8)) < 0.1 * (seed % 6), np.inf, rng.integers(-2, 3, (8, 8)))
    a, b = (rng.dirichlet(np.ones(8)) if seed > 5 else np.full(8, 1 / 8) for _ in range(2))
    if linear_program(C, a, b) is None:
        with pytest.raises(ValueError, match="No feasible plan"):
            solve(C, a, b, solver=solver)
    else:
        assert_optimal(solve(C, a, b, solver=solver), C, a, b)


@each_solver
def test_prohibitive_costs(solver):
    assert solve([[5, 1, 1e30], [2, 7, 1e30], [1e30, 1e30, 0]], solver=solver).cost == pytest.approx(1)


@each_solver
def test_a_run_cut_short_is_feasible_and_says_so(solver):
    C = np.random.default_rng(0).random((40, 40))
    with pytest.warns(ConvergenceWarning):
        assert solve(C, solver=solver, max_iter=5).cost >= solve(C).cost
    with pytest.raises(ValueError, match="balanced"):
        solve(C, solver=solver, mass=0.5)
