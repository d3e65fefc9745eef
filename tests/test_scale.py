"""Extreme magnitudes, negligible weights, spreads of 0, and outliers that must not set epsilon."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits, load_wine
from sklearn.dummy import DummyClassifier
from sklearn.exceptions import ConvergenceWarning

import skot
from skot import metrics
from skot.geometry import Grid, PointCloud
from tests.problems import squared

rng = np.random.default_rng(0)
CLUSTERS = np.arange(200) % 4
X, Y = 6 / 2**0.5 * np.eye(10)[CLUSTERS] + 0.5 * rng.normal(size=(2, 200, 10))


def with_sentinels(rows, value=9999, count=1):
    return np.vstack([rows[:-count], np.full((count, rows.shape[1]), value)])


def test_negligible_weights():
    found = metrics.wasserstein_distance([4, 23], [10, 1], [2, 1], [6, 1e-17], p=1, period=24)
    assert found == pytest.approx(23 / 3)
    assert skot.solve_quadratic([[1, 2], [3, 1]], [1, 1e-170], [1, 1e-170]).value == pytest.approx(1)


def test_a_sliver_does_not_set_epsilon():
    found, expected = (skot.solve(PointCloud(X[:2], Y), [1 - w, w], reg=0.1).epsilon for w in (1e-12, 0))
    assert found == pytest.approx(expected)


def test_a_sliver_without_a_partner_does_not_move_the_value():
    costs = [[0, 1, np.inf], [1, 0, np.inf]]
    found = skot.solve(costs, None, [0.3, 0.7 - 1e-9, 1e-9], epsilon=0.01)
    assert found.value == pytest.approx(skot.solve(costs, None, [0.3, 0.7, 0], epsilon=0.01).value, abs=1e-5)


def test_a_faint_weight_counts_where_its_logarithm_does():
    found = metrics.phi_divergence([0, 1], [0, 1], [0.5, 0.5], [1, 1e-40])
    assert found == pytest.approx(np.log(0.5) + 20 * np.log(10))
    relaxed = skot.solve([[100, 0]], [1], [1, 1e-20], tau=(np.inf, 1))
    assert relaxed.marginals[1][1] == pytest.approx(1)


@pytest.mark.parametrize("p", [1, 2, 4, 6, 30])
@pytest.mark.parametrize("scale", [1e-100, 1e100])
@pytest.mark.parametrize("n", [1, 450])
def test_powers_of_extreme_scales(n, scale, p):
    points = scale * np.c_[np.arange(n), np.zeros(n)]
    assert metrics.wasserstein_distance(points, points + np.array([0, scale]), p=p) / scale == pytest.approx(
        1
    )


def test_a_spread_of_0_keeps_the_scale():
    assert skot.solve([[0.0], [1e16]], mass=0.75, reg=0.01).plan().sum() == pytest.approx(0.75)
    with pytest.warns(ConvergenceWarning):
        skot.solve([[0.0], [1e16]], mass=0.75, epsilon=0.01)
    found = skot.solve_gromov([[0.0]], [[0, 1e6], [1e6, 0]], None, [0.8, 0.2], reg=0.001)
    assert_allclose(found.plan(), [[0.8, 0.2]], atol=1e-6)
    assert found.n_iter < 10
    divergences = [metrics.sinkhorn_divergence(k * X[:1], k * Y) / k**2 for k in (1, 1e-9)]
    assert divergences[0] == pytest.approx(divergences[1])


@pytest.mark.parametrize("count", [1, 8])
def test_far_rows_do_not_blur_the_clusters(count):
    mapping = skot.BarycentricMapping().fit(X, X_target=with_sentinels(Y, 999, count))
    assert mapping.transport_.plan()[CLUSTERS[:, None] == CLUSTERS].sum() > 0.95


def fitted(estimator, read):
    return lambda source, target: read(clone(estimator).fit(source, CLUSTERS, X_target=target))


EPSILONS = {
    "matrix": lambda x, y: skot.solve(squared(x, y), reg=0.1).epsilon,
    "cityblock": lambda x, y: skot.solve(PointCloud(x, y, "cityblock"), reg=0.1).epsilon,
    "batch": lambda x, y: skot.solve_batch(PointCloud(x, y), None, None, reg=0.1)[0].epsilon,
    "tensor": lambda x, y: skot.solve_multimarginal(squared(x, y)[..., None], reg=1).epsilon,
    "gromov": lambda x, y: skot.solve_gromov(cdist(x, x), cdist(y, y), reg=0.5, n_init=1).epsilon,
    "mapping": fitted(skot.BarycentricMapping(), lambda one: one.transport_.epsilon),
    "jdot": fitted(skot.JDOTClassifier(max_iter=1), lambda one: one.transport_.epsilon),
    "online": fitted(skot.OnlineSinkhorn(), lambda one: one.epsilon_),
    "cells": lambda x, y: skot.LaguerreAssignment(y[:4], reg=0.1).fit(x).epsilon_,
    "barycenter": lambda x, y: skot.WassersteinBarycenter(reg=1, n_support=4, tol=0.1).fit([x, y]).epsilon_,
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", EPSILONS)
def test_sentinels_do_not_set_epsilon(name):
    found = EPSILONS[name](with_sentinels(X), with_sentinels(Y, count=2))
    assert found == pytest.approx(EPSILONS[name](X, Y), rel=0.1)


def test_a_sentinel_does_not_turn_the_discriminant():
    model = skot.WassersteinDiscriminantAnalysis(3)
    found, expected = (clone(model).fit(rows, CLUSTERS[: len(rows)]) for rows in (with_sentinels(X), X[:-1]))
    assert_allclose(found.components_, expected.components_, atol=1e-6)


@pytest.mark.parametrize("side", [0, 1])
def test_a_sentinel_does_not_move_the_class_shares(side):
    domains = [X, Y[CLUSTERS > 0]]
    domains[side] = with_sentinels(domains[side])
    model = skot.LabelShiftClassifier(DummyClassifier()).fit(domains[0], CLUSTERS, X_target=domains[1])
    assert_allclose(model.target_proportions_, [0, 1 / 3, 1 / 3, 1 / 3], atol=0.02)


def test_a_small_class_far_away_is_no_outlier():
    y = np.where(np.arange(200) < 10, 4, CLUSTERS)
    source, target = (rows + 500 * (y == 4)[:, None] for rows in (X, Y))
    model = skot.LabelShiftClassifier(DummyClassifier()).fit(source, y, X_target=target[5:])
    assert model.target_proportions_[4] == pytest.approx(5 / 195, abs=0.005)


def test_squares_that_underflow_are_warned_of():
    for function in (metrics.gaussian_distance, PointCloud):
        with pytest.warns(UserWarning, match="underflow"):
            function([[0, 0]], [[0, 1e-200]])


def test_prohibitive_costs_do_not_set_epsilon():
    costs, is_barred = squared(X, Y), np.random.default_rng(1).random((200, 200)) < 0.02
    found, expected = (skot.solve(np.where(is_barred, price, costs), reg=0.1) for price in (1e9, np.inf))
    assert found.epsilon == pytest.approx(expected.epsilon)


@pytest.mark.parametrize(
    "rows",
    [
        *(load().data for load in (load_breast_cancer, load_diabetes, load_digits, load_wine)),
        rng.lognormal(size=(400, 2)),
        rng.standard_t(3, size=(400, 3)),
        rng.exponential(size=(400, 1)) * (rng.random((400, 1)) < 0.07),
    ],
)
def test_ordinary_data_keeps_its_epsilon(rows):
    source, target = rows[:400:2], rows[1:400:2]
    covariances = [np.atleast_2d(np.cov(one.T, bias=True)) for one in (source, target)]
    expected = 2 * np.sqrt(np.sum(covariances[0] * covariances[1]))
    for cost in (PointCloud(source, target), squared(source, target)):
        assert skot.solve(cost, reg=1).epsilon == pytest.approx(expected)


def slopes(value, inputs, name, direction, step=1e-5):
    ends = [value(inputs | {name: inputs[name] + sign * step * direction}) for sign in (1, -1)]
    return (ends[0] - ends[1]) / (2 * step)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize("source", [with_sentinels(X[:20], 60), X[:1]], ids=["outlier", "one point"])
@pytest.mark.parametrize("name", ["X", "Y", "a", "b"])
def test_gradients_follow_the_unit_of_reg(name, source, metric):
    inputs = {
        "X": source,
        "Y": with_sentinels(Y[:20], 70),
        "a": np.full(len(source), 0.1),
        "b": np.full(20, 0.1),
    }

    def solved(given):
        return skot.solve(
            PointCloud(given["X"], given["Y"], metric), given["a"], given["b"], reg=0.5, tau=300, tol=1e-10
        )

    direction = np.random.default_rng(0).normal(size=inputs[name].shape)
    expected = slopes(lambda given: solved(given).value, inputs, name, direction)
    assert np.vdot(solved(inputs).gradient(name), direction) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["cost", "a"])
def test_gradients_beside_prohibitive_costs(name):
    inputs = {"cost": squared(X[:20], Y[:20]) + 1e6 * np.eye(20), "a": np.full(20, 0.1)}

    def solved(given):
        return skot.solve(given["cost"], given["a"], reg=0.5, tau=30, tol=1e-10)

    direction = np.random.default_rng(0).normal(size=inputs[name].shape)
    expected = slopes(lambda given: solved(given).value, inputs, name, direction)
    assert np.vdot(solved(inputs).gradient(name), direction) == pytest.approx(expected, rel=1e-4)


def test_the_gradient_of_the_cost_at_a_weight_of_0():
    def gradient(least):
        a = np.array([least, 0.3, 0.7 - least])
        return np.diff(skot.solve(Grid(3), a, epsilon=1, tol=1e-12).gradient("a", of="cost"))

    assert_allclose(gradient(1e-300), gradient(1e-7), atol=1e-4)


@pytest.mark.parametrize("far", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("seed", range(4))
def test_predict_agrees_with_the_labels_far_from_the_origin(seed, far):
    rows = np.random.default_rng(seed).normal(size=(4, 2)) + far * np.array([[0], [1], [0], [1]])
    model = skot.BalancedKMeans(4).fit(rows)
    assert_array_equal(model.predict(rows), model.labels_)
