"""Small inputs of kinds that users have seen break optimal transport code."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from skot import particle_flow, solve
from skot.geometry import PointCloud
from tests.problems import dense, squared

SWAP = [[0, 1], [1, 0]]


def test_small_epsilon():
    transport = solve(PointCloud([0, 1], [10, 11]), epsilon=0.01)
    assert_allclose(transport.plan(), np.eye(2) / 2, atol=1e-6)
    assert transport.cost == pytest.approx(100)


def test_small_epsilon_partial():
    transport = solve([[90, 95], [99, 92]], mass=0.5, epsilon=0.05)
    assert_allclose(transport.plan(), [[0.5, 0], [0, 0]], atol=1e-6)
    assert transport.cost == pytest.approx(45)


@pytest.mark.parametrize("epsilon", [0, 1e-3, 1, 1e3])
@pytest.mark.parametrize("as_matrix", [False, True])
def test_zero_weights(epsilon, as_matrix):
    cloud = PointCloud([0, 1, 2], [0, 1, 2])
    transport = solve(cloud.matrix() if as_matrix else cloud, [0.5, 0, 0.5], [0, 1, 0], epsilon=epsilon)
    assert transport.cost == pytest.approx(1)
    assert np.isfinite([transport.f, transport.g]).all()
    assert epsilon > 0 or (transport.f[:, None] + transport.g <= cloud.matrix() + 1e-12).all()


@pytest.mark.parametrize("reg", [0, 1e-3, 1])
def test_zero_spread(reg):
    transport = solve(PointCloud([[2, 5]], [[2, 5]]), reg=reg)
    assert transport.cost == 0
    assert_allclose(dense(transport.plan()), [[1]])


@pytest.mark.parametrize("solver", ["sort", "simplex"])
def test_rounded_weights(solver):
    transport = solve(PointCloud([0, 1, 2], [0, 2]), np.full(3, 1 / 3, np.float32), solver=solver)
    assert transport.cost == pytest.approx(1 / 3)


def column_view(values):
    return np.stack([values, values], axis=-1)[..., 0]


def read_only(values):
    array = np.array(values)
    array.flags.writeable = False
    return array


def labelled(values):
    return pd.Series(values) if np.ndim(values) == 1 else pd.DataFrame(values)


@pytest.mark.parametrize("container", [list, column_view, read_only, labelled])
@pytest.mark.parametrize("epsilon", [0, 0.01])
def test_containers(container, epsilon):
    transport = solve(container(SWAP), container([0.2, 0.8]), container([0.6, 0.4]), epsilon=epsilon)
    assert transport.cost == pytest.approx(0.4, abs=1e-6)


@pytest.mark.parametrize("huge", [1e30, np.inf])
@pytest.mark.parametrize("epsilon", [0, 0.01])
def test_forbidden_pairs(huge, epsilon):
    transport = solve([[5, 1, huge], [2, 7, huge], [huge, huge, 0]], epsilon=epsilon)
    assert transport.cost == pytest.approx(1, abs=1e-5)
    assert transport.value == pytest.approx(1 + epsilon * np.log(3), abs=1e-5)


@pytest.mark.parametrize("epsilon", [0, 1])
def test_no_feasible_plan(epsilon):
    with pytest.raises(ValueError, match="No feasible plan"):
        solve([[1, np.inf], [np.inf, 1]], [0.4, 0.6], epsilon=epsilon)


def test_iteration_cap():
    i = np.arange(30)[:, None]
    C = squared(i, 7 * i % 30 + 0.5)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        capped = solve(C, max_iter=5)
    assert not capped.converged
    assert capped.bounds()[0] <= 0.25 + 1e-12
    assert capped.cost >= 0.25
    assert solve(C).cost == pytest.approx(0.25)


def test_size():
    x = np.random.default_rng(0).normal(size=60_000)
    assert solve(PointCloud(x, x + 2)).cost == pytest.approx(4)


def test_too_large():
    transport = solve(SWAP, epsilon=1)
    # Solving at this size takes too long for a test, and the refusal looks only at the shape.
    transport.f = transport.g = np.zeros(10**6)
    with pytest.raises(ValueError, match=r"7,450\.6 GiB.*apply"):
        transport.plan()


def test_which_value():
    x, y = [0, 1], [0, 3]
    between, own_x, own_y = (solve(PointCloud(*pair), epsilon=1) for pair in ((x, y), (x, x), (y, y)))
    assert between.value - (own_x.value + own_y.value) / 2 == pytest.approx(2.10811, abs=1e-5)
    assert (own_x.cost, own_x.value) == pytest.approx((0.26894, 0.37989), abs=1e-5)


@pytest.mark.parametrize("d", [1, 2, 20])
def test_float32_far_from_the_origin(d):
    X = np.repeat(np.float32([[10000], [10001]]), d, axis=1)
    assert solve(PointCloud(X, X + np.float32(0.5))).cost == pytest.approx(0.25 * d)
    assert solve(PointCloud(X, X)).cost == 0


def test_weights_on_a_line():
    assert solve(PointCloud([3, 0], [0], "euclidean"), [0.9, 0.1]).cost == pytest.approx(2.7)


def test_unbalanced():
    transport = solve(SWAP, [0.2, 0.8], [0.6, 0.4], epsilon=0.02, tau=10)
    assert_allclose(transport.plan(), [[0.21209, 0], [0.35306, 0.41592]], atol=1e-5)


def test_column_order():
    rows = pd.DataFrame({"u": [0.0, 1.0], "v": [5.0, 9.0]})
    swapped = rows[["v", "u"]]
    assert solve(PointCloud(rows, swapped)).cost == 0
    assert_allclose(particle_flow(rows + 1, 20, X_target=swapped)[-1], rows, atol=1e-6)
