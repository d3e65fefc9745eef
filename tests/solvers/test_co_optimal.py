from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import kl_div
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from skot import CoOptimalMapping, DomainAdapter, make_adaptation_pipeline, solve, solve_coot
from tests.problems import dense


@pytest.mark.parametrize("n", [12, 300])
def test_a_shuffled_table_is_put_back(n):
    rng = np.random.default_rng(0)
    X, rows, columns = 1e6 + rng.normal(size=(n, 7)), rng.permutation(n), rng.permutation(7)
    found = solve_coot(X[np.ix_(rows, columns)], X)
    assert found.cost == pytest.approx(0, abs=1e-12)
    assert_allclose(n * found.row_plan.toarray(), np.eye(n)[rows], atol=1e-12)
    assert_array_equal(found.columns.matching(), columns)


@pytest.mark.parametrize("seed", range(4))
def test_tiny_tables_reach_the_best_pair_of_permutations(seed):
    X, Y = np.random.default_rng(seed).normal(size=(2, 5, 3))
    least = min(
        np.mean((X - Y[np.ix_(p, q)]) ** 2) for p in permutations(range(5)) for q in permutations(range(3))
    )
    assert solve_coot(X, Y, n_init=20).cost == pytest.approx(least)


@pytest.mark.parametrize("tau", [None, 2, (np.inf, 1)])
@pytest.mark.parametrize(("epsilon", "column_epsilon"), [(0, 0), (0.1, 0.05), (0.1, 0)])
def test_each_plan_is_the_best_given_the_other(epsilon, column_epsilon, tau):
    rng = np.random.default_rng(0)
    X, Y, M, N = rng.normal(size=(9, 4)), rng.normal(size=(7, 5)), rng.random((9, 7)), rng.random((4, 5))
    a, b, v, w = (rng.dirichlet(np.ones(size)) for size in (9, 7, 4, 5))
    params = {"epsilon": epsilon, "column_epsilon": column_epsilon, "tau": tau, "tol": 1e-9}
    found = solve_coot(X, Y, 2 * a, 2 * b, column_a=v, column_b=w, row_cost=M, column_cost=N, **params)
    P, Q, L = dense(found.row_plan), dense(found.column_plan), (X[:, None, :, None] - Y[None, :, None]) ** 2
    cost = np.einsum("ijkl,ij,kl", L, P, Q) + np.sum(P * M) + np.sum(Q * N)
    rows = solve(np.einsum("ijkl,kl", L, Q) + M, 2 * a, 2 * b, epsilon=epsilon, tau=tau, tol=1e-9)
    columns = solve(np.einsum("ijkl,ij", L, P) + N, v, w, epsilon=column_epsilon, tau=tau, tol=1e-9)
    assert found.converged
    assert found.cost == pytest.approx(cost)
    assert_allclose(P, dense(rows.plan()), atol=1e-3)
    assert_allclose(Q, dense(columns.plan()), atol=1e-3)
    penalty = epsilon and epsilon * kl_div(P, 4 * np.outer(a, b)).sum()
    assert found.value >= cost + penalty - 1e-6
    assert found.value == pytest.approx(rows.value + columns.value - np.einsum("ijkl,ij,kl", L, P, Q))


def test_relaxed_marginals_leave_out_a_wild_row_and_column():
    X = np.random.default_rng(0).normal(size=(20, 5))
    found = solve_coot(X, np.pad(X, (0, 1), constant_values=30), tau=3)
    assert_array_equal(found.rows.matching(), np.arange(20))
    assert max(found.rows.marginals[1][-1], found.columns.marginals[1][-1]) < 1e-9


def test_masses_follow_labels():
    X = pd.DataFrame({"p": [0, 1], "q": [5, 9]}, index=["r", "s"])
    found = solve_coot(X, X, pd.Series({"s": 0.9, "r": 0.1}), column_b=pd.Series({"q": 0.3, "p": 0.7}))
    assert_allclose(np.r_[found.rows.marginals[0], found.columns.marginals[1]], [0.1, 0.9, 0.7, 0.3])


def test_a_model_adapts_to_shuffled_and_missing_pixels():
    X, y = load_digits(return_X_y=True)
    rng = np.random.default_rng(0)
    source, target = np.split(rng.permutation(len(X))[:800], 2)
    X_target = X[target][:, rng.permutation(64)[:56]]
    model = make_adaptation_pipeline(DomainAdapter(CoOptimalMapping()), LogisticRegression(max_iter=2000))
    assert model.fit(X[source], y[source], X_target=X_target).score(X_target, y[target]) > 0.75


def test_a_few_labels_settle_a_symmetry():
    X, y = np.array([[1.0, 0], [0, 1]]), ["left", "right"]
    for y_target, expected in ((["left", None], [0, 1]), (["right", None], [1, 0])):
        model = CoOptimalMapping().fit(X, y, X_target=X, y_target=y_target)
        assert model.matching_.tolist() == model.column_matching_.tolist() == expected
        assert_allclose(2 * model.column_plan_, np.eye(2)[expected])


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"X": [[np.nan]]}, "X contains NaN"),
        ({"column_a": [1, 1, 1]}, "X has 2 columns"),
        ({"column_a": [1, 1]}, "column_a and column_b have different totals"),
        ({"row_cost": np.eye(3)}, "row_cost has shape"),
        ({"column_reg": -1}, "column_reg must be"),
        ({"X": np.zeros((10**6, 1)), "Y": np.zeros((10**6, 1))}, "GiB"),
    ],
)
def test_bad_or_oversized_input_is_refused(params, message):
    with pytest.raises(ValueError, match=message):
        solve_coot(**{"X": np.eye(2), "Y": np.eye(2), **params})


def test_a_run_cut_short_says_so():
    with pytest.warns(ConvergenceWarning):
        assert not solve_coot(*np.random.default_rng(0).normal(size=(2, 30, 9)), max_iter=1).converged
