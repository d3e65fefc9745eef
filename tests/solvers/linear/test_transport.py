"""The result, and the arguments of `solve`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skot import solve
from skot.geometry import PointCloud
from tests.problems import awkward, dense, linear_program, squared

X, Y, A, B = awkward(0)


@pytest.mark.parametrize("reg", [0, 0.1])
@pytest.mark.parametrize("relaxation", [{}, {"tau": 2}, {"mass": 0.4}])
def test_apply_is_a_product_with_the_plan(reg, relaxation):
    transport = solve(PointCloud(X, Y), A, B, reg=reg, **relaxation)
    plan = dense(transport.plan())
    assert_allclose(transport.apply(Y), plan @ Y)
    assert_allclose(transport.apply(B), plan @ B)
    assert_allclose(transport.apply_transpose(X), plan.T @ X)
    with pytest.raises(ValueError, match=r"V must have shape \(17,\)"):
        transport.apply(X)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("reg", "tol"), [(1, 0.3), (0.01, 0.02), (1e-4, 1e-6), (0, 1e-6)])
def test_rounding_and_bounds(seed, reg, tol):
    X, Y, a, b = awkward(seed)
    transport, C = solve(PointCloud(X, Y), a, b, reg=reg, tol=tol), squared(X, Y)
    rounded, (lower, upper) = dense(transport.plan(rounded=True)), transport.bounds()
    assert rounded.min() >= 0
    assert_allclose(np.r_[rounded.sum(axis=1), rounded.sum(axis=0)], np.r_[a, b], atol=1e-12)
    assert np.abs(rounded - dense(transport.plan())).sum() <= 2 * transport.marginal_error + 1e-12
    assert lower - 1e-9 <= linear_program(C, a, b) <= upper + 1e-9
    assert upper == pytest.approx(np.sum(rounded * C))
    assert reg > 1e-3 or upper - lower < 1e-3 * upper


def test_bounds_need_a_balanced_problem():
    with pytest.raises(ValueError, match="balanced"):
        solve(PointCloud(X, Y), reg=0.1, mass=0.5).bounds()


@pytest.mark.parametrize("reg", [0, 0.1])
@pytest.mark.parametrize("as_matrix", [False, True])
def test_inputs_and_result_are_independent(reg, as_matrix):
    originals = [X, Y, squared(X, Y), A, B]
    inputs = [array.copy() for array in originals]
    transport = solve(inputs[2] if as_matrix else PointCloud(*inputs[:2]), *inputs[3:], reg=reg)
    plan = dense(transport.plan())
    for array, original in zip(inputs, originals, strict=True):
        assert_array_equal(array, original)
        array[:] = 1
    assert_array_equal(dense(transport.plan()), plan)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cost": np.ones((3, 3)), "a": [0.5, 0.5], "b": [0.5, 0.5]}, r"a has shape \(2,\).*\(3, 3\)"),
        ({"cost": [[np.nan, 1], [2, 3]]}, "cost contains NaN"),
        ({"cost": sparse.csr_array([[np.nan, 1]])}, "cost contains NaN"),
        ({"cost": [[-np.inf, 1]]}, "cost contains -inf"),
        ({"cost": np.empty((0, 2))}, "cost must be a matrix with at least one row"),
        ({"cost": [1, 2]}, "cost must be a matrix"),
        ({"cost": "sqeuclidean"}, "cost must be a rectangular"),
        ({"a": [1.5, -0.5]}, "a has a negative weight"),
        ({"b": [np.nan, 1]}, "b contains NaN"),
        ({"b": [0, 0]}, "b has no mass"),
        ({"a": [1, 1]}, "different totals.*tau.*mass"),
        ({"reg": -1}, "reg must be"),
        ({"reg": "auto"}, "reg must be"),
        ({"epsilon": np.nan}, "epsilon must be"),
        ({"tau": 0}, "tau must be"),
        ({"tau": (1, 2, 3)}, "tau must be a number or a pair"),
        ({"mass": 1.5}, r"mass must be a number in \(0, 1\]"),
        ({"mass": 0.5, "tau": 1}, "give one of them"),
        ({"tol": 0}, "tol must be"),
        ({"max_iter": 0.5}, "max_iter must be"),
        ({"solver": "sinkhorn"}, "Without regularisation, solver must be"),
        ({"solver": "simplex", "reg": 1}, "above 0, solver must be"),
        ({"solver": "sort"}, "on a line"),
        ({"backend": "fortran"}, "backend must be"),
        ({"init": [0, 0]}, "init must be"),
        ({"cost": [[1, 1], [np.inf, np.inf]], "tau": (np.inf, 1), "reg": 1}, "No feasible plan"),
        ({"cost": [[-1e5, 0]], "tau": 1, "epsilon": 1}, "overflows"),
        ({"cost": [[-1e5, 0]], "tau": 1}, "overflows"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"cost": [[0, 1], [1, 0]], **arguments})
