import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn import config_context

from skot import solve
from skot.geometry import Grid, PointCloud
from tests.problems import assert_optimal, awkward, linear_program, squared


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("d", [1, 3, 12])
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock", "chebyshev"])
def test_cost_matches_highs(seed, d, metric):
    X, Y, a, b = awkward(seed, d=d)
    transport, C = solve(PointCloud(X, Y, metric), a, b), cdist(X, Y, metric)
    assert transport.cost == pytest.approx(linear_program(C, a, b), rel=1e-9)
    assert transport.cost == pytest.approx(a @ transport.f + b @ transport.g, rel=1e-10)
    assert isinstance(transport.plan(), sparse.csr_array)
    assert transport.plan().nnz < len(a) + len(b)
    assert_optimal(transport, C, a, b, tol=1e-13)


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("mass", [None, 0.6])
def test_tied_negative_and_forbidden_costs(seed, mass):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 15, size=2)
    C = rng.integers(-2, 3, size=(n, m)).astype(float)
    C[rng.random((n, m)) < 0.5], C[0, 0] = np.inf, 1
    a, b = np.full(n, float(m)), np.full(m, float(n))
    moved = mass and mass * n * m
    if (expected := linear_program(C, a, b, moved)) is None:
        with pytest.raises(ValueError, match="No feasible plan"):
            solve(C, a, b, mass=mass)
    else:
        transport = solve(C, a, b, mass=mass)
        assert transport.cost == pytest.approx(expected, abs=1e-9)
        assert_optimal(transport, C, a, b, moved=moved, tol=1e-13)


@pytest.mark.parametrize("d", [2, 30])
@pytest.mark.parametrize("backend", ["numba", "numpy"])
@pytest.mark.parametrize("memory", [1024, 0.5])
def test_problems_large_enough_for_pricing_and_a_guess(d, backend, memory):
    X, Y, a, b = awkward(0, 620, 510, d)
    with config_context(working_memory=memory):
        transport = solve(PointCloud(X, Y), a, b, backend=backend)
    assert_optimal(transport, squared(X, Y), a, b, tol=1e-13)


@pytest.mark.parametrize("kind", ["random", "ties", "constant", "huge", "same points"])
def test_assignment_problems(kind):
    rng = np.random.default_rng(0)
    C, X = rng.random((450, 450)), rng.normal(size=(450, 2))
    C = {
        "random": C,
        "ties": np.floor(50 * C**0.2),
        "constant": np.ones_like(C),
        "huge": np.where(rng.random(C.shape) < 0.9, 1e30, C),
        "same points": squared(X, X[::-1]),
    }[kind]
    assert solve(C).cost == pytest.approx(C[linear_sum_assignment(np.minimum(C, 1e3))].mean(), rel=1e-10)


def test_a_sparse_cost_never_becomes_dense():
    n, rng = 20_000, np.random.default_rng(0)
    rows = np.repeat(np.arange(n), 4)
    C = sparse.csr_array((1 + rng.random(4 * n), (rows, (rows + np.tile([0, 1, 7, 50], n)) % n)))
    optimum = C[sparse.csgraph.min_weight_full_bipartite_matching(C)].mean()
    assert solve(C).cost == pytest.approx(optimum, rel=1e-10)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_invariance_to_scale_shift_and_order(seed, scale):
    X, Y, a, b = awkward(seed)
    rng = np.random.default_rng(seed)
    i, j = rng.permutation(len(a)), rng.permutation(len(b))
    changed = solve(PointCloud(scale * (X[i] - 700), scale * (Y[j] - 700)), 50 * a[i], 50 * b[j])
    assert changed.cost / scale**2 == pytest.approx(50 * solve(PointCloud(X, Y), a, b).cost, rel=1e-9)


def test_a_far_outlier_does_not_blur_the_rest():
    X, Y = np.random.default_rng(0).normal(size=(2, 300, 2))
    X[0], Y[0] = [1e6, 0], [1e6, 1]
    C = squared(X, Y)
    assert solve(PointCloud(X, Y)).cost == pytest.approx(C[linear_sum_assignment(C)].mean(), rel=1e-9)


@pytest.mark.parametrize("shape", [(40,), (19, 26), (6, 7, 9)])
@pytest.mark.parametrize("mass", [None, 0.7])
def test_grids(shape, mass):
    rng = np.random.default_rng(0)
    a, b = rng.random((2, *shape)) * (rng.random((2, *shape)) < 0.8)
    a, b, nodes = a / a.sum(), b / b.sum(), 0.5 * np.indices(shape).reshape(len(shape), -1).T
    transport = solve(Grid(shape, 0.5), a, b, mass=mass)
    assert_optimal(transport, squared(nodes, nodes), a.ravel(), b.ravel(), moved=mass, tol=1e-12)


@pytest.mark.parametrize("size", [(23, 17), (430, 410)])
@pytest.mark.parametrize("d", [2, 12])
@pytest.mark.parametrize("mass", [0.05, 0.8, 1])
def test_partial(size, d, mass):
    X, Y, a, b = awkward(0, *size, d)
    assert_optimal(
        solve(PointCloud(X, Y), a, 2 * b, mass=mass), squared(X, Y), a, 2 * b, moved=mass, tol=1e-12
    )


@pytest.mark.parametrize(("seed", "n", "m"), [(0, 23, 17), (1, 9, 40), (2, 260, 230)])
@pytest.mark.parametrize("tau", [0.2, 5, 1e4, (1, 30), (np.inf, 2), (2, np.inf)])
def test_unbalanced(seed, n, m, tau):
    X, Y, a, b = awkward(seed, n, m)
    assert_optimal(solve(PointCloud(X, Y), a, 3 * b, tau=tau), squared(X, Y), a, 3 * b, tau=tau, tol=1e-10)


@pytest.mark.parametrize("epsilon", [0, 1e-7])
def test_unbalanced_closed_form_with_an_isolated_point(epsilon):
    transport = solve([[3], [np.inf]], [2, 5], [8], tau=1.5, epsilon=epsilon)
    moved = np.sqrt(2 * 8) * np.exp(-1)
    np.testing.assert_allclose(transport.marginals[0], [moved, 0], rtol=1e-6)
    assert transport.value == pytest.approx(1.5 * (2 + 5 + 8 - 2 * moved), rel=1e-6)


def test_any_start_gives_the_same_answer():
    X, Y, a, b = awkward(0, 250, 240)
    stranger = solve(PointCloud(1e9 * X, -1e9 * Y), a, b)
    assert_optimal(solve(PointCloud(X, Y), a, b, init=stranger), squared(X, Y), a, b, tol=1e-13)


@pytest.mark.parametrize("size", [32, 64])
def test_dotmark_optima(real_data, size):
    data = real_data("dotmark")
    for images, optima in zip(data[f"images_{size}"] + 1.0, data[f"ref_cost_{size}"], strict=True):
        assert solve(Grid((size, size)), images[0], images[1]).cost == pytest.approx(optima[0, 1], rel=5e-3)


@pytest.mark.parametrize("seed", range(5))
def test_trees_whose_balance_would_overflow(seed):
    rng, a = np.random.default_rng(seed), np.full(8, 1 / 8)
    C = rng.uniform(0, 1e4, (8, 1)) + rng.uniform(0, 1e4, 8) + rng.uniform(0, 1e4, (8, 8))
    C -= C.min()
    assert_optimal(solve(C, a, a, tau=1), C, a, a, tau=1)


@pytest.mark.parametrize(("d", "decimals"), [(2, 12), (2, 0), (12, 12)])
def test_many_rows_to_few_columns(d, decimals):
    X, Y, a, b = awkward(d, 6000, 9, d)
    X = X.round(decimals)
    assert_optimal(solve(PointCloud(X, Y), 2 * a, 2 * b), squared(X, Y), 2 * a, 2 * b)


@pytest.mark.parametrize("tau", [1e12, 1e16])
def test_a_huge_tau_is_the_balanced_problem(tau):
    X, Y, a, b = awkward(0)
    assert solve(PointCloud(X, Y), a, b, tau=tau).value == pytest.approx(linear_program(squared(X, Y), a, b))
