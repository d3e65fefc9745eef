"""The compiled solver for small entropic problems, and its twin on stacks, by their optimality conditions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skot.numerics.stopping import Budget
from skot.solvers.linear.entropic.small_driver import solve_small_entropic
from skot.solvers.linear.entropic.stacked import solve_stack
from skot.solvers.linear.problem import make_problem
from tests.problems import squared


def clustered(seed, n, m):
    """Clusters of unequal masses, between which Sinkhorn's iteration crawls."""
    rng = np.random.default_rng(seed)
    centres = 3 * rng.normal(size=(4, 2))
    X, Y = (centres[rng.integers(4, size=size)] + 0.3 * rng.normal(size=(size, 2)) for size in (n, m))
    return squared(X, Y), rng.dirichlet(np.ones(n)), rng.dirichlet(np.ones(m))


def marginal_error(costs, a, b, f, g, epsilon):
    plan = np.outer(a, b) * np.exp((f[:, None] + g - costs) / epsilon)
    return (np.abs(plan.sum(axis=1) - a).sum() + np.abs(plan.sum(axis=0) - b).sum()) / a.sum()


@pytest.mark.parametrize("share", [1, 1e-2, 1e-4])
@pytest.mark.parametrize(("n", "m"), [(1, 5), (5, 1), (10, 10), (31, 33), (150, 70)])
def test_it_needs_no_sturdier_solver(n, m, share):
    for seed in range(5):
        costs, a, b = clustered(seed, n, m)
        epsilon = share * costs.mean()
        found = solve_small_entropic(make_problem(costs, 3 * a, 3 * b), epsilon, 1e-8, None)
        assert marginal_error(costs, 3 * a, 3 * b, found.f, found.g, epsilon) <= 1e-8


def test_it_declines_what_rounding_hides():
    costs, a, b = clustered(0, 10, 10)
    assert solve_small_entropic(make_problem(costs + 1e12, a, b), 1e-3, 1e-6, None) is None


@pytest.mark.parametrize("share", [1, 1e-2, 1e-3])
@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 1e-6), (np.float64, 1e-10)])
def test_a_stack_converges_in_its_own_precision(share, dtype, tol):
    costs, a, b = (
        np.array(part, dtype) for part in zip(*(clustered(seed, 40, 30) for seed in range(6)), strict=True)
    )
    epsilon = share * costs.mean(axis=(1, 2))
    found = solve_stack(costs, a, b, epsilon, tol, Budget())
    assert found.plans.dtype == dtype
    assert (found.errors <= tol).all()
    assert_allclose(found.plans.sum(axis=1), b, atol=tol)
    for pair in zip(costs, a, b, found.f, found.g, epsilon, strict=True):
        assert marginal_error(*(np.float64(one) for one in pair)) < tol + 10 * np.finfo(dtype).eps / share
