"""L2 penalties on the marginals, a user's own penalty, weak transport and unmixing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression, linprog, minimize, nnls
from scipy.special import kl_div
from sklearn.exceptions import ConvergenceWarning

from skot import solve, solve_quadratic, solve_unmixing, solve_weak
from skot.geometry import Grid, PointCloud
from tests.problems import awkward, dense, linear_program, squared


def assert_l2_optimal(found, C, a, b, tau):
    P, epsilon = dense(found.plan()), found.epsilon
    slack, value = C - found.f[:, None] - found.g, P[P > 0] @ C[P > 0]
    assert found.converged
    assert found.cost == pytest.approx(value)
    if epsilon:
        assert_allclose(P, np.outer(a, b) * np.exp(-np.where(np.outer(a, b), slack, 0) / epsilon), atol=1e-9)
        value += epsilon * kl_div(P, np.outer(a, b)).sum()
    else:
        assert slack[a > 0][:, b > 0].min() > -1e-8
        assert np.abs(slack[P > 0]).max(initial=0) < 1e-8
    for gap, potential, one in zip(
        (a - P.sum(axis=1), b - P.sum(axis=0)), (found.f, found.g), tau, strict=True
    ):
        assert np.abs(gap - potential / one).sum() < 3e-6
        value += one / 2 * gap @ gap if one < np.inf else 0
    assert found.value == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("reg", [0, 0.003, 0.3])
@pytest.mark.parametrize("tau", [(30, 30), (300, 3000), (1e7, 1e7), (np.inf, 100), (100, np.inf)])
@pytest.mark.parametrize("n", [23, 300])
def test_l2_penalties_meet_their_optimality_conditions(n, tau, reg):
    X, Y, a, b = awkward(0, n, n - 6)
    tau = tuple(one * n / 23 for one in tau)
    found = solve(PointCloud(X, Y), a, 2 * b, tau=tau, marginal_penalty="l2", reg=reg)
    assert_l2_optimal(found, squared(X, Y), a, 2 * b, tau)


@pytest.mark.parametrize("reg", [0, 0.1])
def test_l2_penalties_with_forbidden_pairs_and_negative_costs(reg):
    rng = np.random.default_rng(0)
    C = np.where(rng.random((9, 7)) < 0.4, np.inf, rng.normal(size=(9, 7)))
    C[0], C[:, 0] = np.inf, np.inf
    a, b = rng.random(9), rng.random(7)
    assert_l2_optimal(solve(C, a, b, tau=2, marginal_penalty="l2", reg=reg), C, a, b, (2, 2))


def test_l2_penalties_are_a_least_squares_problem():
    """A cost u ⊕ v only shifts the masses that are asked for."""
    rng = np.random.default_rng(0)
    a, b, u, v = rng.random((4, 5)) * [[1], [1], [2], [2]]
    sums = np.vstack([np.kron(np.eye(5), np.ones(5)), np.kron(np.ones(5), np.eye(5))])
    expected = sums @ nnls(sums, np.r_[a - u / 3, b - v / 3])[0]
    found = solve(np.add.outer(u, v), a, b, tau=3, marginal_penalty="l2")
    assert_allclose(np.concatenate(found.marginals), expected, atol=1e-12)


def test_under_l2_nothing_need_move():
    found = solve([[5.0]], [1], [2], tau=1, marginal_penalty="l2")
    assert (found.converged, found.plan().nnz, found.value) == (True, 0, 2.5)
    assert solve([[1.0]], [1], [2], tau=1, marginal_penalty="l2").plan()[0, 0] == pytest.approx(1)


@pytest.mark.parametrize("epsilon", [0, 0.5])
def test_gradients_under_l2_match_differences(epsilon):
    X, Y, a, b = awkward(0, 7, 6)
    step = 1e-5 * np.random.default_rng(0).random(7) * (a > 0)
    high, middle, low = (
        solve(PointCloud(X, Y), a + k * step, b, tau=80, marginal_penalty="l2", epsilon=epsilon, tol=1e-11)
        for k in (1, 0, -1)
    )
    assert middle.gradient("a") @ step == pytest.approx((high.value - low.value) / 2, rel=1e-4)
    with pytest.raises(ValueError, match="only value"):
        middle.gradient("a", of="cost")


def test_an_own_quadratic_penalty_gives_the_quadratic_plan():
    C = squared(*np.random.default_rng(0).normal(size=(2, 20, 2)))
    expected = solve_quadratic(C, epsilon=1, tol=1e-10)
    for penalty in (
        lambda P: (200 * np.sum(P**2), 400 * P),
        (lambda P: 200 * np.sum(P**2), lambda P: 400 * P),
    ):
        found = solve(C, penalty=penalty)
        assert found.converged
        assert_allclose(found.plan().toarray(), expected.plan().toarray(), atol=1e-7)
        assert found.value == pytest.approx(expected.value + 0.5)


@pytest.mark.parametrize("epsilon", [0, 0.3])
def test_an_own_penalty_ends_where_its_gradient_asks_for_no_other_plan(epsilon):
    X, Y, a, b = awkward(1, 9, 8)
    C = squared(X, Y)
    found = solve(C, a, b, epsilon=epsilon, penalty=lambda P: (1e4 * np.sum(P**4), 4e4 * P**3))
    P = dense(found.plan())
    assert found.value == pytest.approx(np.sum(P * C + 1e4 * P**4 + epsilon * kl_div(P, np.outer(a, b))))
    if epsilon:
        assert_allclose(P, solve(C + 4e4 * P**3, a, b, epsilon=epsilon).plan(), atol=2e-3)
    else:
        assert np.sum(P * (C + 4e4 * P**3)) == pytest.approx(linear_program(C + 4e4 * P**3, a, b), rel=1e-5)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"marginal_penalty": "l1", "tau": 1}, "one of"),
        ({"marginal_penalty": "l2"}, "needs tau"),
        ({"marginal_penalty": "l2", "tau": 1, "reg": 1, "solver": "sag"}, "solver must be"),
        ({"penalty": 3}, "function of the plan"),
        ({"penalty": np.sum}, "two things"),
        ({"penalty": lambda P: (0, P[0])}, "has shape"),
        ({"penalty": lambda P: (0, P + np.inf)}, "must be finite"),
        ({"penalty": lambda P: (0, 0 * P), "mass": 0.5}, "balanced"),
    ],
)
def test_bad_penalties_are_refused(params, message):
    with pytest.raises(ValueError, match=message):
        solve(np.eye(3), **params)


@pytest.mark.parametrize("n", [12, 150])
@pytest.mark.parametrize("width", [0.5, 1, 2])
def test_weak_transport_on_a_line_is_isotonic_regression(n, width):
    """The means move the sorted points by the best falling fit to the quantiles' gaps."""
    x, y = np.sort(np.random.default_rng(0).normal(size=(2, n)) * [[1], [width]] + [[0], [3]])
    moves = isotonic_regression(y - x, increasing=False).x
    found = solve_weak(x, y)
    assert found.cost == pytest.approx(np.mean(moves**2), abs=1e-5)
    assert_allclose(n * found.apply(y), x + moves, atol=0.02)


@pytest.mark.parametrize(("n", "m", "d"), [(9, 7, 2), (80, 60, 2), (60, 80, 6), (4, 400, 2), (400, 4, 2)])
def test_weak_plans_solve_the_problem_that_their_gradient_poses(n, m, d):
    X, Y, a, b = awkward(0, n, m, d)
    found = solve_weak(X, Y, 3 * a, 3 * b)
    P = found.plan().toarray() / 3
    assert_allclose(np.r_[P.sum(axis=1), P.sum(axis=0)], np.r_[a, b], atol=1e-6)
    residuals = X - 1000 - P @ (Y - 1000) / np.where(a > 0, a, 1)[:, None]
    assert found.cost == pytest.approx(3 * a @ np.sum(residuals**2, axis=1))
    slopes = -2 * residuals @ (Y - 1000).T
    assert np.sum(P * slopes) < linear_program(slopes, a, b) + 1e-4


def test_adding_centred_noise_is_free():
    X, noise = np.random.default_rng(0).normal(size=(2, 40, 3))
    assert solve_weak(X, np.r_[X + noise, X - noise]).cost < 1e-5


def test_a_mixture_is_recovered():
    rng = np.random.default_rng(0)
    atoms, weights = rng.random((5, 4, 6)) ** 4, np.array([0.1, 0.5, 0, 0.15, 0.25])
    image = 7 * np.tensordot(weights / atoms.sum(axis=(1, 2)), atoms, 1)
    found = solve_unmixing(Grid((4, 6)), image, atoms)
    assert_allclose(found.weights, weights, atol=1e-4)
    assert_allclose(found.marginals[1], image.ravel(), atol=1e-4)


def test_unmixing_is_a_linear_program():
    X, Y, a, _ = awkward(0, 9, 12)
    C, atoms = squared(X, Y), np.random.default_rng(0).dirichlet(np.full(12, 0.3), 4)
    constraints = np.block(
        [[np.kron(np.eye(9), np.ones(12)), np.zeros((9, 4))], [np.kron(np.ones(9), np.eye(12)), -atoms.T]]
    )
    least = linprog(np.append(C, np.zeros(4)), A_eq=constraints, b_eq=np.append(a, np.zeros(12))).fun
    assert solve_unmixing(C, a, atoms).cost == pytest.approx(least, rel=1e-5)

    def value(roots):
        return solve(C, a, roots**2 @ atoms / np.sum(roots**2), epsilon=2, tol=1e-10).value

    assert solve_unmixing(C, a, atoms, epsilon=2).value == pytest.approx(
        minimize(value, np.ones(4)).fun, rel=1e-5
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda X, Y: solve_weak(X, Y, max_iter=1),
        lambda X, Y: solve_unmixing(PointCloud(X, Y), None, np.eye(60)[:9], max_iter=2),
        lambda X, Y: solve(PointCloud(X, Y), tau=1e3, marginal_penalty="l2", reg=0.01, max_iter=2),
        lambda X, Y: solve(PointCloud(X, Y), tau=1e3, marginal_penalty="l2", max_iter=2),
        lambda X, Y: solve(PointCloud(X, Y), penalty=lambda P: (1e8 * np.sum(P**4), 4e8 * P**3), max_iter=2),
    ],
)
def test_a_run_cut_short_says_so(call):
    with pytest.warns(ConvergenceWarning):
        assert not call(*np.random.default_rng(0).normal(size=(2, 60, 3))).converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve_weak(np.arange(1e6), np.arange(1e6)), "GiB"),
        (lambda: solve(PointCloud(np.arange(1e6), np.arange(1e6)), penalty=np.sum), "GiB"),
        (lambda: solve_weak([0, 1], [[0, 1]]), "same columns"),
        (lambda: solve_unmixing(np.eye(2), None, [[1, 0, 0]]), "3 bins"),
        (lambda: solve_unmixing(np.eye(2), None, [[1, 0], [0, 0]]), "Atom 1 has no mass"),
        (lambda: solve_unmixing([[0, np.inf]], None, [[1, 0]]), "forbidden"),
        (lambda: solve_unmixing(np.eye(2), None, np.ones((2000, 2))), "at most"),
    ],
)
def test_bad_or_oversized_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_penalised_plan_of_any_mass_has_converged():
    C, masses = squared(*np.random.default_rng(0).normal(size=(2, 20, 2))), np.full(20, 1e4)
    assert solve(C, masses, masses, reg=0.1, penalty=lambda P: (1e-5 * np.sum(P**2), 2e-5 * P)).converged


def test_a_row_with_nowhere_to_go_is_matched_with_none():
    assert solve([[0, 1], [1, 0], [np.inf, np.inf]], epsilon=1, tau=1).matching().tolist() == [0, 1, -1]
