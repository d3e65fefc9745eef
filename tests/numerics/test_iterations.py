"""The shared numerical methods, on problems that linear algebra solves outright."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skot.numerics.anderson import History
from skot.numerics.annealing import falling_epsilons
from skot.numerics.fixed_point import Round, iterate
from skot.numerics.lbfgs import InverseHessian
from skot.numerics.linear_systems import conjugate_gradients
from skot.numerics.newton import backtrack
from skot.numerics.stopping import Budget, Patience, is_out_of_reach

rng = np.random.default_rng(0)
AXES = np.linalg.qr(rng.normal(size=(6, 6)))[0]
DEFINITE = AXES * np.geomspace(0.01, 1, 6) @ AXES.T
SOLUTION = rng.normal(size=6)


def gradient_step(x):
    residual = DEFINITE @ (SOLUTION - x)
    return Round(x + residual, np.abs(residual).sum(), np.ones(6), x)


def test_anderson_solves_in_a_few_steps_what_takes_the_plain_iteration_thousands():
    budget = Budget()
    assert_allclose(iterate(gradient_step, np.zeros(6), 1e-10, budget).found, SOLUTION, atol=1e-7)
    assert budget.used < 30


def test_an_iteration_keeps_to_its_budget():
    budget = Budget(3)
    assert iterate(gradient_step, np.zeros(6), 1e-10, budget).error > 1e-3
    assert budget.used == 3


def test_a_history_of_several_problems_is_that_of_each():
    scales, residuals, *changes = np.random.default_rng(1).normal(size=(12, 2, 6))
    both, first = History(scales, 3), History(scales[0], 3)
    for x_change, update_change in pairwise(changes):
        both.record(x_change, update_change)
        first.record(x_change[0], update_change[0])
    both.forget_problems(np.array([False, True]))
    assert_allclose(both.extrapolation(residuals), [first.extrapolation(residuals[0]), np.zeros(6)])


def test_conjugate_gradients():
    found = conjugate_gradients(DEFINITE.__matmul__, np.copy, DEFINITE @ SOLUTION, 1e-12, 20)
    assert_allclose(found, SOLUTION)


def test_lbfgs_has_the_true_inverse_after_conjugate_steps():
    inverse = InverseHessian(6)
    for s in AXES.T:
        inverse.record(s, DEFINITE @ s)
    assert_allclose(inverse.times(DEFINITE @ SOLUTION, np.arange(1.0, 7)), SOLUTION)


@pytest.mark.parametrize(("n_trials", "expected"), [(5, (0.125, 0.125)), (3, (None, 0))])
def test_backtracking(n_trials, expected):
    assert backtrack(float, lambda trial, length: trial < 0.2, n_trials=n_trials) == expected


def test_epsilons_fall_evenly_and_from_no_height_that_would_round_the_last_away():
    assert_allclose(falling_epsilons(64, 1), [64, 16, 4])
    assert falling_epsilons(1e30, 1)[0] == 1e8
    assert falling_epsilons(1, 2) == []


def test_patience_is_renewed_by_progress_alone():
    patience, states = Patience(1.0, 2), []
    for error in (0.9, 0.4, 0.3, 0.25):
        patience.record(error)
        states.append(patience.has_run_out)
    assert states == [False, False, False, True]


def test_a_tolerance_is_out_of_reach_at_too_slow_a_rate():
    errors = list(0.9 ** np.arange(1, 21))
    assert is_out_of_reach(errors, 0.9**101, 100, 10)
    assert not is_out_of_reach(errors, 0.9**99, 100, 10)
