from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

from skot import Measure, solve
from skot.geometry import PointCloud
from skot.metrics import (
    max_sliced_wasserstein_distance,
    sinkhorn_divergence,
    sliced_wasserstein_distance,
    wasserstein_distance,
)
from tests.problems import awkward, linear_program, wasserstein

ALL = [
    wasserstein_distance,
    sliced_wasserstein_distance,
    max_sliced_wasserstein_distance,
    sinkhorn_divergence,
]


@pytest.mark.parametrize("metric", ["euclidean", "cityblock", "sqeuclidean", "chebyshev"])
@pytest.mark.parametrize("p", [0.5, 1, 2, 3.5])
@pytest.mark.parametrize("d", [1, 3])
def test_against_a_linear_program(metric, p, d):
    X, Y, a, b = awkward(d, d=d)
    found = wasserstein_distance(X, Y, 7 * a, b, p=p, metric=metric)
    assert found == pytest.approx(wasserstein(X, Y, a, b, p, metric), rel=1e-7)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_past_the_size_of_the_compiled_solver(p):
    X, Y, a, b = awkward(0, 420, 400)
    assert wasserstein_distance(X, Y, a, b, p=p) ** p == pytest.approx(solve(cdist(X, Y) ** p, a, b).cost)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("d", [1, 2])
def test_high_orders_against_every_matching(seed, d):
    X, Y = 1e3 * np.random.default_rng(seed).normal(size=(2, 6, d))
    moves = cdist(X, Y)[np.arange(6), list(permutations(range(6)))]
    assert wasserstein_distance(X, Y, p=np.inf) == pytest.approx(moves.max(axis=1).min())
    assert wasserstein_distance(X, Y, p=120) == pytest.approx(
        1e3 * np.mean((moves / 1e3) ** 120, axis=1).min() ** (1 / 120)
    )


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("p", [1, 2, 3])
def test_circle_against_a_linear_program(seed, p):
    x, y, a, b = awkward(seed, d=1)
    gaps = np.abs(x - y.T) % 3
    expected = linear_program(np.minimum(gaps, 3 - gaps) ** p, a, b) ** (1 / p)
    assert wasserstein_distance(x, y, a, b, p=p, period=3) == pytest.approx(expected, rel=1e-7)


def test_the_longest_move_on_a_circle():
    assert wasserstein_distance([23, 5], [1, 6], p=np.inf, period=24) == pytest.approx(2)


def test_a_line_agrees_with_scipy():
    x, y, a, b = awkward(0, 500, 300, d=1)
    assert wasserstein_distance(x, y, a, b, p=1) == pytest.approx(
        stats.wasserstein_distance(x[:, 0], y[:, 0], a, b)
    )


def test_known_cases():
    line, narrow = np.random.default_rng(0).normal(size=60_000), np.float32([10000, 10001])
    assert wasserstein_distance(line, line + 2) == pytest.approx(2)
    assert wasserstein_distance(narrow, narrow + 0.5) == 0.5
    assert wasserstein_distance([3, 0], [0], [0.9, 0.1], p=1) == pytest.approx(2.7)
    assert sinkhorn_divergence([0, 1], [0, 3], epsilon=1) == pytest.approx(2.10811, abs=1e-5)


@pytest.mark.parametrize("metric", ALL)
def test_a_sample_is_at_zero_from_itself(metric):
    X, _, a, _ = awkward(0)
    for points in (X, np.float32(X), X[:, 0]):
        assert metric(points, points, a, a) == 0
    assert metric([[2, 5]], [[2, 5]]) == 0


@pytest.mark.parametrize("metric", ALL)
def test_weights_act_as_repeats(metric):
    X, Y, _, _ = awkward(1)
    counts = np.arange(len(X)) % 3
    assert metric(Measure(X, counts), Y) == pytest.approx(metric(X.repeat(counts, axis=0), Y), rel=1e-5)


@pytest.mark.parametrize("sizes", [(23, 17), (450, 400)])
@pytest.mark.parametrize("reg", [0.002, 0.1, 10])
def test_the_divergence_is_its_definition(sizes, reg):
    X, Y, a, b = awkward(2, *sizes)
    across = solve(PointCloud(X, Y), a, b, reg=reg, tol=1e-9)
    own = [solve(PointCloud(Z, Z), w, w, epsilon=across.epsilon, tol=1e-9).value for Z, w in ((X, a), (Y, b))]
    assert sinkhorn_divergence(X, Y, a, b, reg=reg) == pytest.approx(across.value - np.mean(own), rel=1e-5)


def test_the_limits_of_the_divergence():
    X, Y, a, b = awkward(3)
    assert sinkhorn_divergence(X, Y, a, b, reg=0) == pytest.approx(wasserstein(X, Y, a, b) ** 2)
    assert sinkhorn_divergence(X, Y, a, b, reg=1e6) == pytest.approx(np.sum((a @ X - b @ Y) ** 2), rel=1e-4)


@pytest.mark.parametrize("d", [2, 5])
def test_slices_of_a_shift(d):
    X, _, a, _ = awkward(0, d=d)
    shift = np.arange(d) + 1.0
    assert sliced_wasserstein_distance(X, X + shift, a, a) == pytest.approx(
        np.linalg.norm(shift) / np.sqrt(d)
    )
    assert max_sliced_wasserstein_distance(X, X + shift, a, a) == pytest.approx(np.linalg.norm(shift))


@pytest.mark.parametrize("p", [1, 2, 3])
def test_slices_against_a_scan_of_the_angles(p):
    X, Y, a, b = awkward(4, d=2)
    angles = np.linspace(0, np.pi, 1000, endpoint=False)
    slices = np.array(
        [wasserstein_distance(X @ u, Y @ u, a, b, p=p) for u in np.c_[np.cos(angles), np.sin(angles)]]
    )
    found = sliced_wasserstein_distance(X, Y, a, b, p=p, n_projections=300, random_state=1)
    assert_allclose(found, np.mean(slices**p) ** (1 / p), rtol=1e-4)
    assert_allclose(
        max_sliced_wasserstein_distance(X, Y, a, b, p=p, n_projections=5), slices.max(), rtol=1e-4
    )


@pytest.mark.parametrize(
    ("metric", "params", "message"),
    [
        (wasserstein_distance, {"p": 0}, "p must be"),
        (wasserstein_distance, {"period": 1}, "period needs points on a line"),
        (wasserstein_distance, {"metric": "nonsense"}, "metric='nonsense'"),
        (wasserstein_distance, {"a": [1, 2]}, r"a has shape \(2,\)"),
        (sliced_wasserstein_distance, {"p": 0.5}, "p must be at least 1"),
        (sliced_wasserstein_distance, {"n_projections": 0}, "n_projections"),
        (sinkhorn_divergence, {"reg": -1}, "reg must be"),
    ],
)
def test_bad_input(metric, params, message):
    with pytest.raises(ValueError, match=message):
        metric(*awkward(0)[:2], **params)
