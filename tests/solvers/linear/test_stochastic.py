import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import kl_div
from sklearn.exceptions import ConvergenceWarning

from skot import BarycentricMapping, BarycentricMappingCV, solve, solve_batch
from skot.geometry import Grid, PointCloud
from skot.solvers.linear.stochastic.greedy import Scaling
from skot.solvers.linear.stochastic.greedy_kernels import Rule, Sampling
from tests.problems import assert_optimal, awkward, squared

each_solver = pytest.mark.parametrize("solver", ["sag", "asgd", "greenkhorn", "greedy_stochastic", "online"])
X, Y, A, B = awkward(0, 90, 70)
C = squared(X, Y)
ALONE = {"finish": False}


@each_solver
@pytest.mark.parametrize("reg", [0.3, 0.002])
@pytest.mark.parametrize("cost", [C, PointCloud(X, Y)], ids=["matrix", "cloud"])
def test_every_solver_finds_the_sinkhorn_plan(solver, reg, cost):
    transport = solve(cost, 3 * A, 3 * B, reg=reg, solver=solver)
    assert transport.solver == solver
    assert_optimal(transport, C, 3 * A, 3 * B)


@pytest.mark.parametrize(
    ("solver", "params", "tol"),
    [
        ("sag", {}, 1e-9),
        ("sag", {"batch_size": 4, "step": 1}, 1e-9),
        ("asgd", {}, 5e-3),
        ("greenkhorn", {}, 1e-9),
        ("greenkhorn", {"block_size": 10}, 1e-9),
        ("greedy_stochastic", {"sampling": "uniform"}, 1e-9),
        ("greedy_stochastic", {"power": 2.5, "block_size": 7}, 1e-9),
        ("greedy_stochastic", {"sampling": "softmax"}, 1e-9),
        ("online", {"batch_size": 5}, 1e-9),
        ("online", {"batch_size": 20, "batch_growth": 1}, 0.05),
    ],
)
def test_each_method_converges_by_itself(solver, params, tol):
    transport = solve(C, A, B, reg=0.2, solver=solver, solver_params=ALONE | params, tol=tol)
    assert transport.n_finishing_iter == 0
    assert_optimal(transport, C, A, B, tol=tol)


def test_a_stalled_method_is_finished_or_warns():
    assert solve(C, A, B, reg=0.2, solver="asgd").n_finishing_iter > 0
    with pytest.warns(ConvergenceWarning, match="asgd.*solver='auto'"):
        assert not solve(C, A, B, reg=0.2, solver="asgd", solver_params=ALONE).converged


@each_solver
def test_max_iter_is_a_cap(solver):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert solve(C, A, B, reg=0.01, solver=solver, max_iter=3).n_iter == 3


@each_solver
def test_small_cases(solver):
    plan = solve([[0, 1], [1, 0]], [0.9, 0.1], [0.5, 0.5], epsilon=0.1, solver=solver).plan()
    assert_allclose(plan.sum(axis=0), 0.5, atol=1e-6)
    assert_allclose(
        solve(PointCloud([0, 1], [10, 11]), epsilon=0.01, solver=solver).plan(), np.eye(2) / 2, atol=1e-6
    )
    assert solve([[7]], reg=1, solver=solver).cost == pytest.approx(7)
    assert solve(Grid(3), [0.5, 0, 0.5], [0, 1, 0], epsilon=0.01, solver=solver).cost == pytest.approx(1)


@each_solver
def test_forbidden_pairs_and_grids(solver):
    allowed = np.random.default_rng(0).random(C.shape) < 0.3
    costs = np.where(allowed, C, np.inf)
    for cost in (costs, sparse.csr_array(C * allowed)):
        assert_optimal(solve(cost, A, B, reg=0.3, solver=solver), costs, A, B)
    bins = np.argwhere(np.ones((7, 10)))
    assert_optimal(solve(Grid((7, 10)), B, B[::-1], reg=0.1, solver=solver), squared(bins, bins), B, B[::-1])


@each_solver
def test_mappings_and_batches_take_the_solver(solver):
    expected = BarycentricMapping(0.3).fit_transform(X, X_target=Y)
    for mapping in (BarycentricMapping(0.3, solver=solver), BarycentricMappingCV([0.3], cv=2, solver=solver)):
        assert_allclose(mapping.fit_transform(X, X_target=Y), expected, atol=1e-3)
        assert mapping.transport_.solver == solver
    assert_optimal(solve_batch(C, A, [B], reg=0.3, solver=solver)[0], C, A, B)


def test_the_seed_decides_the_path():
    first, again, other = (solve(C, A, B, reg=0.3, solver="sag", random_state=seed).g for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert (first != other).any()


def test_online_start():
    assert_optimal(solve(C, A, B, reg=0.1, init="online"), C, A, B)
    X, Y = np.random.default_rng(0).normal(size=(2, 800, 1))
    cold, warm = (
        solve(PointCloud(X, 3 * Y + 2), reg=0.1, solver="sinkhorn", init=init) for init in (None, "online")
    )
    assert warm.n_iter < cold.n_iter


@pytest.mark.parametrize("noise", [1.0, 0.05])
def test_greenkhorn_follows_its_definition(noise):
    rng = np.random.default_rng(0)
    matrix = np.exp(3 * noise * rng.normal(size=(9, 7))) / 63
    wanted = np.r_[np.full(9, 1 / 9), np.full(7, 1 / 7)]
    scaling, expected = (
        Scaling(matrix, wanted[:9], wanted[9:], Rule(int(Sampling.GREEDY), 0.0, 1), rng),
        matrix.copy(),
    )
    scaling.update(12)
    for _ in range(12):
        sums = np.r_[expected.sum(axis=1), expected.sum(axis=0)]
        line = kl_div(wanted, sums).argmax()
        (expected[line] if line < 9 else expected[:, line - 9])[:] *= wanted[line] / sums[line]
    assert_allclose(scaling.scalings[:9, None] * matrix * scaling.scalings[9:], expected)


@pytest.mark.parametrize(
    ("sampling", "odds"),
    [("UNIFORM", np.ones_like), ("POWER", np.sqrt), ("SOFTMAX", lambda v: np.exp(2 * v))],
)
def test_lines_are_drawn_by_their_odds(sampling, odds):
    matrix, half, rng = np.array([[1.0, 0.1], [0.1, 0.05]]), np.full(2, 0.5), np.random.default_rng(0)
    counts = np.zeros(4)
    for _ in range(3000):
        scaling = Scaling(matrix, half, half, Rule(int(Sampling[sampling]), 0.5, 1), rng)
        scaling.update(1)
        counts += scaling.scalings != 1
    expected = odds(kl_div(0.5, np.r_[matrix.sum(axis=1), matrix.sum(axis=0)]))
    assert_allclose(counts / 3000, expected / expected.sum(), atol=0.03)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"solver": "sag", "tau": 1}, "balanced"),
        ({"init": "online", "mass": 0.5}, "balanced"),
        ({"init": "online", "reg": 0}, "above 0"),
        ({"solver": "sag", "reg": 0}, "Without regularisation"),
        ({"solver": "sag", "solver_params": {"stpe": 1}}, r"stpe.*takes \['step', 'batch_size', 'finish'\]"),
        ({"solver_params": {"step": 1}}, "takes none"),
        ({"solver": "sag", "solver_params": 3}, "must be a dict"),
        ({"solver": "greedy_stochastic", "solver_params": {"sampling": "best"}}, "sampling must be"),
        ({"solver": "online", "solver_params": {"batch_growth": 0.5}}, "at least 1"),
    ],
)
def test_bad_input(params, message):
    with pytest.raises(ValueError, match=message):
        solve(C, A, B, **{"reg": 0.1} | params)
