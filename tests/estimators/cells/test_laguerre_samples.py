import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from sklearn.datasets import make_blobs
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from skot import BalancedKMeans, LaguerreAssignment
from tests.problems import assert_optimal, awkward, squared


@pytest.mark.parametrize("reg", [0, 0.1])
@pytest.mark.parametrize("d", [1, 3, 12])
def test_a_sample_is_an_optimal_transport_problem(reg, d):
    X, sites, a, capacities = awkward(d, 200, 11, d)
    fitted = LaguerreAssignment(sites, 5 * capacities, reg).fit(X, sample_weight=2 * a)
    assert_allclose(fitted.cell_masses_, capacities, atol=1e-6)
    assert np.abs(a @ fitted.predict_proba(X) - capacities).max() < (1e-6 if reg else 2 * a.max())
    assert_array_equal(fitted.predict(X), fitted.predict_proba(X).argmax(axis=1))
    assert_array_equal(fitted.transform(X), sites[fitted.predict(X)])
    assert_optimal(fitted.transport_, squared(X, sites), a, capacities)


@pytest.mark.parametrize(
    ("n", "k", "d"), [(60, 60, 2), (600, 6, 1), (601, 40, 3), (9000, 30, 2), (5003, 7, 20)]
)
def test_predict_meets_the_capacities_to_within_one_row(n, k, d):
    X = np.random.default_rng(n).exponential(size=(n, d))
    counts = np.bincount(LaguerreAssignment(n_cells=k).fit_predict(X), minlength=k)
    assert np.abs(counts - n / k).max() < 1


def test_equal_rows_that_spoil_the_shares_warn():
    with pytest.warns(UserWarning, match="rows are equal"):
        LaguerreAssignment([0, 1]).fit([[0]] * 9 + [[1]])


@pytest.mark.parametrize(("reg", "batch"), [(0, 5), (0, 5000), (0.1, 500)])
def test_a_stream_reaches_the_cells_of_its_density(reg, batch):
    rng = np.random.default_rng(batch)
    sites, capacities = 50 + 3 * rng.normal(size=(12, 2)), np.arange(12)
    model = LaguerreAssignment(sites, capacities, reg).partial_fit(rng.random((batch, 2)))
    for _ in range(40):
        model.partial_fit(rng.random((2500, 2)))
    shares = model.predict_proba(rng.random((200_000, 2))).mean(axis=0)
    assert np.abs(shares - model.capacities_).sum() < 0.025
    assert 0 < model.mass_error_ < 0.05


def test_a_stream_of_single_weighted_rows():
    rng, model = np.random.default_rng(0), LaguerreAssignment([0, 1])
    for x in rng.random(1500):
        model.partial_fit([[x]], sample_weight=[x])
    assert 0.5 - np.diff(model.potentials_) / 2 == pytest.approx(0.5**0.5, abs=0.04)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"sites": [[0, 0], [1, 1], [0, 0]]}, "sites 0 and 2 are duplicates"),
        ({"sites": [[0, 0], [1, np.nan]]}, "sites contains NaN"),
        ({"sites": [[0, 0]], "capacities": [1, 1]}, "capacities has shape"),
        ({"sites": [[0, 0]], "n_cells": 2}, "there are 1 sites"),
        ({"capacities": [0, 0]}, "capacities has no mass"),
        ({"capacities": [1, -1]}, "negative"),
        ({"n_cells": 6}, "6 sites from 5 distinct rows"),
        ({"reg": -1}, "reg must be"),
    ],
)
def test_bad_input(params, message):
    with pytest.raises(ValueError, match=message):
        LaguerreAssignment(**params).fit(np.arange(20).reshape(10, 2) % 10)


@pytest.mark.parametrize(
    ("n", "capacities", "sizes"), [(100, None, [34, 33, 33]), (4000, [1, 2, 5], [500, 1000, 2500])]
)
def test_clusters_have_their_sizes_and_are_a_fixed_point(n, capacities, sizes):
    X = 1000 + np.random.default_rng(0).exponential(size=(n, 2))
    model = BalancedKMeans(3, capacities=capacities, tol=0).fit(X)
    assert np.bincount(model.labels_).tolist() == sizes
    assert_array_equal(model.predict(X), model.labels_)
    assert_allclose(model.cluster_centers_, [X[model.labels_ == k].mean(axis=0) for k in range(3)])
    assert model.score(X) == pytest.approx(-model.inertia_)
    if n == 100:
        costs = squared(X, model.cluster_centers_.repeat(sizes, axis=0))
        assert model.inertia_ == pytest.approx(costs[linear_sum_assignment(costs)].sum())


def test_sizes_find_the_blobs_that_have_them():
    X, y = make_blobs([300, 50, 150], centers=[[0, 0], [9, 0], [0, 9]], random_state=0)
    assert (
        adjusted_rand_score(y, BalancedKMeans(3, capacities=[150, 300, 50], n_init=2).fit_predict(X)) > 0.99
    )


def test_sizes_hold_for_equal_rows_and_for_a_run_cut_short():
    assert np.bincount(BalancedKMeans(4).fit_predict(np.ones((12, 2)))).tolist() == [3] * 4
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        labels = BalancedKMeans(4, max_iter=1).fit_predict(np.random.default_rng(0).normal(size=(40, 2)))
    assert np.bincount(labels).tolist() == [10] * 4
    with pytest.raises(ValueError, match="cluster 1 of 2 would be empty"):
        BalancedKMeans(2, capacities=[1, 0]).fit([[0], [1]])


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: np.exp(2 * rng.normal(size=(n, 1))),
        lambda rng, n: rng.normal(size=(n, 2)) + 1000 * rng.integers(2, size=(n, 1)),
    ],
    ids=["skewed", "two far clusters"],
)
def test_streams_of_many_scales(draw):
    rng, model = np.random.default_rng(0), LaguerreAssignment(n_cells=10)
    for _ in range(100):
        model.partial_fit(draw(rng, 1000))
    assert np.abs(model.predict_proba(draw(rng, 100_000)).mean(axis=0) - 0.1).sum() < 0.06


def test_an_outlier_does_not_blur_the_other_cells():
    X = np.r_[np.random.default_rng(0).normal(size=(999, 2)), [[3e5, 0]]]
    assert np.ptp(np.bincount(LaguerreAssignment().fit_predict(X))) <= 2


def test_a_first_batch_too_small_to_choose_sites_from_is_refused():
    with pytest.raises(ValueError, match="8 sites from 1 distinct"):
        LaguerreAssignment().partial_fit([[0]])


def test_sparse_rows_get_the_cells_of_dense_ones():
    rows = sparse.random_array((60, 4), density=0.7, rng=0, format="csr")
    found, expected = (LaguerreAssignment(n_cells=3, reg=0.1).fit(one) for one in (rows, rows.toarray()))
    for method in ("predict", "predict_proba", "transform"):
        assert_allclose(getattr(found, method)(rows), getattr(expected, method)(rows.toarray()))
