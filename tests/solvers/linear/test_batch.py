import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from skot import solve, solve_batch
from skot.geometry import Grid
from tests.problems import assert_optimal

GRID = Grid((6, 7))
COST = GRID.matrix()


def histograms(seed, k=12):
    rng = np.random.default_rng(seed)
    masses = rng.random((k, 42)) ** 4 * (rng.random((k, 42)) < 0.7)
    return masses / masses.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("cost", [GRID, COST])
@pytest.mark.parametrize("epsilon", [0, 1e-3, 0.2, 5])
@pytest.mark.parametrize("tau", [np.inf, 4])
def test_every_result_is_optimal(cost, epsilon, tau):
    A, B = histograms(0), histograms(1)
    for transport, a, b in zip(solve_batch(cost, A, B, epsilon=epsilon, tau=tau), A, B, strict=True):
        assert_optimal(transport, COST, a, b, tau=tau)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_one_image_against_many_shares_one_epsilon(n_jobs):
    A, B = histograms(0), histograms(1, 20)
    transports = solve_batch(GRID, A[0].reshape(6, 7), B.reshape(-1, 6, 7), reg=0.2, n_jobs=n_jobs)
    assert len({transport.epsilon for transport in transports}) == 1
    for transport, b in zip(transports, B, strict=True):
        assert_optimal(transport, COST, A[0], b)


def test_one_warning_for_the_batch():
    with pytest.warns(ConvergenceWarning) as caught:
        solve_batch(COST, histograms(0), None, reg=0.01, max_iter=2)
    assert len(caught) == 1


def test_bad_input_names_the_problem():
    B = histograms(1)
    with pytest.raises(ValueError, match="a holds 3 histograms and b 12"):
        solve_batch(COST, histograms(0, 3), B)
    B[4, 0] = -1
    with pytest.raises(ValueError, match=r"problem 4 .* b has a negative"):
        solve_batch(COST, None, B)


def test_a_stochastic_solver_takes_its_seed_and_parameters():
    A, B = histograms(0, 2), histograms(1, 2)
    settings = {"epsilon": 5, "solver": "sag", "solver_params": {"batch_size": 4}, "random_state": 3}
    for found, a, b in zip(solve_batch(COST, A, B, **settings), A, B, strict=True):
        assert np.array_equal(found.g, solve(COST, a, b, **settings).g)
