"""Quadratic, capacitated, martingale and low-rank plans."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import kl_div
from sklearn.exceptions import ConvergenceWarning

import skot
from skot.geometry import PointCloud
from tests.problems import awkward, dense, linear_program, squared

X, Y, A, B = awkward(0)
C = squared(X, Y)


def assert_feasible(found, a, b):
    P = dense(found.plan())
    assert found.converged
    assert P.min() >= 0
    assert np.abs(P.sum(axis=1) - a).sum() + np.abs(P.sum(axis=0) - b).sum() <= 1e-6 * a.sum()
    assert_allclose(found.apply(np.arange(len(b))), P @ np.arange(len(b)), atol=1e-9)
    return P


@pytest.mark.parametrize("reg", [1e-5, 1e-3, 0.1, 100])
@pytest.mark.parametrize("size", [(23, 17), (150, 200)])
def test_quadratic_plans_meet_their_optimality_conditions(reg, size):
    X, Y, a, b = awkward(1, *size)
    a, b, C = 3 * a, 3 * b, squared(X, Y)
    found = skot.solve_quadratic(PointCloud(X, Y), a, b, reg=reg)
    P, product = assert_feasible(found, a, b), np.outer(a, b) / 3
    assert_allclose(
        P, product * np.maximum(1 + (found.f[:, None] + found.g - C) / found.epsilon, 0), atol=1e-9
    )
    penalty = np.sum((P - product)[product > 0] ** 2 / product[product > 0]) / 2
    assert found.value == pytest.approx(np.vdot(C, P) + found.epsilon * penalty)
    assert reg > 1e-3 or found.plan().nnz < 3 * sum(size)


@pytest.mark.parametrize("reg", [0, 0.003, 0.3])
def test_capacitated_plans_meet_their_optimality_conditions(reg):
    limits = 2.5 * np.outer(A, B)
    found = skot.solve_capacitated(C, A, B, capacity=limits, reg=reg)
    P, gains = assert_feasible(found, A, B), found.f[:, None] + found.g - C
    if reg:
        assert_allclose(P, np.outer(A, B) * np.exp(np.minimum(gains / found.epsilon, np.log(2.5))), atol=1e-9)
        assert found.value == pytest.approx(found.cost + found.epsilon * kl_div(P, np.outer(A, B)).sum())
    else:
        assert (limits + 1e-12 >= P).all()
        assert found.cost == pytest.approx(A @ found.f + B @ found.g - np.vdot(limits, np.maximum(gains, 0)))


@pytest.mark.parametrize("reg", [0, 0.05])
def test_capacities_at_their_extremes(reg):
    plain = skot.solve(C, A, B, reg=reg).value
    assert skot.solve_capacitated(C, A, B, capacity=np.inf, reg=reg).value == pytest.approx(plain, rel=1e-5)
    assert skot.solve_capacitated(C, capacity=1 / C.size, reg=reg).cost == pytest.approx(C.mean(), rel=1e-5)
    with pytest.raises(ValueError, match=r"too small: (source|target) \d+ has mass"):
        skot.solve_capacitated(C, capacity=0.9 / C.size, reg=reg)
    with pytest.raises(ValueError, match="too small: some sources together"):
        skot.solve_capacitated(C[:3, :3], capacity=[[1, 0, 0], [1, 0, 0], [0, 1, 1]], reg=reg)


def spread_out(seed, d):
    """Return points, and a random martingale's next step."""
    rng = np.random.default_rng(seed)
    Y, P = (
        1000 + rng.normal(size=(9, d)),
        rng.dirichlet(np.full(9, 0.5), 5) * rng.dirichlet(np.ones(5))[:, None],
    )
    return P @ Y / P.sum(axis=1, keepdims=True), Y, P


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # From SLSQP in SciPy 1.15.
@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("reg", [0, 0.01, 0.3])
def test_no_general_solver_improves_a_martingale(d, reg):
    X, Y, start = spread_out(d, d)
    a, b, costs = start.sum(axis=1), start.sum(axis=0), squared(X, Y) ** 0.5
    found = skot.solve_martingale(X, Y, a, b, reg=reg)
    assert_allclose(assert_feasible(found, a, b) @ (Y - 1000), a[:, None] * (X - 1000), atol=1e-6)

    def objective(p):
        return p @ costs.ravel() + found.epsilon * kl_div(p, np.outer(a, b).ravel()).sum()

    def misses(p):
        change = p.reshape(start.shape) - start
        return np.r_[change.sum(axis=1), change.sum(axis=0)[1:], (change @ (Y - 1000))[1:].ravel()]

    best = minimize(
        objective,
        start.ravel(),
        bounds=[(1e-14, 1)] * start.size,
        constraints={"type": "eq", "fun": misses},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert found.value == pytest.approx(objective(dense(found.plan()).ravel()))
    assert found.value == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("reg", [0, 0.1])
def test_martingales_at_the_edge_of_convex_order(reg):
    assert skot.solve_martingale([0, 1, 3], [0, 1, 3], reg=reg).cost == pytest.approx(0, abs=1e-4)
    with pytest.raises(ValueError, match="convex order: X has the mean"):
        skot.solve_martingale([0, 1], [-1, 3], reg=reg)
    with pytest.raises(ValueError, match="convex order: in column 0"):
        skot.solve_martingale([-2, 2], [-1, 1], reg=reg)
    with pytest.raises(ValueError, match="convex order: Y is no spread"):
        skot.solve_martingale([[1, 1], [-1, -1]], [[2, -2], [-2, 2]], reg=reg)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_low_rank_plans_find_separate_clusters(as_matrix):
    rng, centres = np.random.default_rng(0), 1000 + 10 * np.eye(4)
    sizes = np.array([10, 20, 30, 40])
    X, Y = (rng.normal(size=(100 * k, 4)) / 3 + centres.repeat(k * sizes, axis=0) for k in (1, 2))
    blocks = np.equal.outer(*(np.arange(4).repeat(k * sizes) for k in (1, 2)))
    found = skot.solve_low_rank(squared(X, Y) if as_matrix else PointCloud(X, Y), rank=4)
    expected = blocks / blocks.sum(axis=1, keepdims=True) / 100
    assert np.abs(assert_feasible(found, np.full(100, 0.01), np.full(200, 0.005)) - expected).sum() < 0.01


def test_low_rank_costs_fall_from_the_product_towards_the_optimum():
    found = [skot.solve_low_rank(C, 2 * A, 2 * B, rank=rank) for rank in (1, 3, 100)]
    costs = [np.vdot(C, assert_feasible(one, 2 * A, 2 * B)) for one in found]
    assert_allclose(costs, [one.cost for one in found])
    assert costs[0] == pytest.approx(2 * A @ C @ B)
    assert costs[0] > costs[1] > costs[2] >= linear_program(C, 2 * A, 2 * B) - 1e-9


def test_runs_that_are_cut_short_say_so():
    for run in (
        lambda: skot.solve_quadratic(C, A, B, reg=0.1, max_iter=1),
        lambda: skot.solve_capacitated(C, capacity=0.01, reg=0.01, max_iter=2),
        lambda: skot.solve_low_rank(C, max_iter=2),
    ):
        with pytest.warns(ConvergenceWarning):
            assert not run().converged


@pytest.mark.parametrize("total", [1e-12, 1e12])
def test_the_total_mass_only_scales_a_plan(total):
    for run in (
        lambda k: skot.solve_quadratic(C, k * A, k * B),
        lambda k: skot.solve_capacitated(C, k * A, k * B, capacity=0.02 * k, reg=0.05),
    ):
        assert_allclose(dense(run(total).plan()) / total, dense(run(1).plan()), atol=1e-6)


@pytest.mark.parametrize("huge", [1e6, 1e9, 1e12, 1e30])
@pytest.mark.parametrize("is_needed", [False, True])
def test_huge_costs_do_not_hide_the_others_from_a_linear_program(huge, is_needed):
    blocks, b = np.arange(30) % 3, np.full(30, 1 / 30)
    costs = np.where(blocks[:, None] == blocks, np.random.default_rng(0).random((30, 30)), huge)
    b[:2] += is_needed * np.array([1e-3, -1e-3])
    expected = pytest.approx(skot.solve(costs, None, b).cost, rel=1e-7)
    assert skot.solve_capacitated(costs, None, b, capacity=1).cost == expected
    assert skot.solve_multimarginal(costs, [None, b]).cost == expected


def test_a_far_bin_does_not_move_the_exact_barycenter():
    rng = np.random.default_rng(0)
    bins, rows = rng.normal(size=(12, 2)), rng.dirichlet(np.ones(12), 3)
    near = skot.WassersteinBarycenter(bins, reg=0).fit(rows).barycenter_.weights
    far = skot.WassersteinBarycenter(np.vstack([bins, [1e7, 0]]), reg=0).fit(np.c_[rows, np.ones(3)])
    assert_allclose(far.barycenter_.weights, np.append(near, 1) / 2, atol=1e-9)


@pytest.mark.parametrize("huge", [1e12, 1e30])
def test_huge_costs_act_as_forbidden_under_entropy(huge):
    costs = np.array([[6, 2, huge], [3, 8, huge], [huge, huge, 1]])
    assert skot.solve_capacitated(costs, capacity=1, epsilon=0.05).cost == pytest.approx(2, rel=1e-5)
    assert skot.solve_multimarginal(costs, epsilon=0.05).cost == pytest.approx(2, rel=1e-5)
    chain = skot.solve_multimarginal({(0, 1): costs, (1, 2): costs}, free=[1], epsilon=0.05)
    assert chain.cost == pytest.approx(4, rel=1e-5)


@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("reg", [0, 0.1])
def test_a_martingale_to_the_same_points_in_single_precision(reg, offset):
    x = offset + np.random.default_rng(0).normal(size=30)
    assert skot.solve_martingale(x, x.astype("float32"), reg=reg).cost < 0.01 * (reg + 0.01)


def test_capacities_that_are_short_by_rounding():
    found = skot.solve_capacitated(1 - np.eye(3), capacity=(1 - 1e-7) / 9)
    assert found.cost == pytest.approx(2 / 3)
