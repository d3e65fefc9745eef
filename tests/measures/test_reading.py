import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skot import Measure
from skot.geometry import Grid
from skot.metrics import pairwise_distances, wasserstein_distance
from tests.problems import clouds, histograms, squared

ROWS, BINS = histograms(0)
CLOUDS = clouds(0)


def as_objects(items):
    array = np.empty(len(items), object)
    array[:] = items
    return array


@pytest.mark.parametrize(
    "container",
    [np.ndarray.tolist, np.asfortranarray, pd.DataFrame, sparse.csr_matrix, sparse.coo_array, list],
)
def test_tables_of_histograms(container):
    expected = pairwise_distances([Measure(BINS, row) for row in ROWS])
    assert_allclose(pairwise_distances(container(ROWS), support=BINS), expected, atol=1e-9)


@pytest.mark.parametrize(
    "container", [list, tuple, as_objects, lambda items: pd.Series(items, index=range(7, 0, -1))]
)
def test_lists_of_clouds(container):
    expected = [[wasserstein_distance(x, y) for y in CLOUDS] for x in CLOUDS]
    assert_allclose(pairwise_distances(container(CLOUDS)), expected, atol=1e-9)


def test_three_dimensions_are_clouds_unless_a_grid_makes_them_images():
    array = np.random.default_rng(0).uniform(size=(4, 3, 2))
    assert_array_equal(pairwise_distances(array), pairwise_distances(list(array)))
    nodes = np.indices((3, 2)).reshape(2, -1).T * [0.5, 2]
    flat = pairwise_distances(array.reshape(4, 6), support=nodes)
    assert_allclose(pairwise_distances(array, support=Grid((3, 2), spacing=[0.5, 2])), flat)


def test_precomputed_ground_distances():
    found = pairwise_distances(ROWS, support=np.sqrt(squared(BINS, BINS)), metric="precomputed")
    assert_allclose(found, pairwise_distances(ROWS, support=BINS), atol=1e-9)


def test_an_asymmetric_ground_cost_gives_an_asymmetric_matrix():
    found = pairwise_distances(np.eye(2), support=[[0, 1], [3, 0]], metric="precomputed", p=1)
    assert_array_equal(found, [[0, 1], [3, 0]])


def test_an_all_zero_row_is_uniform_and_named():
    with pytest.warns(UserWarning, match="sample 1"):
        assert_allclose(pairwise_distances([[1, 1, 1], [0, 0, 0], [1, 0, 0]], p=1)[1], [0, 0, 1])


def test_the_users_arrays_are_not_changed():
    table = sparse.csr_array(([2.0, 0.0, 1.0, 3.0], [2, 1, 0, 0], [0, 3, 4]), shape=(2, 3))
    assert_allclose(pairwise_distances(table, p=1)[0, 1], 4 / 3)
    assert (table.data.tolist(), table.indices.tolist()) == ([2, 0, 1, 3], [2, 1, 0, 0])


@pytest.mark.parametrize(
    ("X", "params", "message"),
    [
        ([[1, 1], [1, -1]], {}, "sample 1 of X has a negative weight"),
        (sparse.csr_array([[1, 1], [1, np.nan]]), {}, "Sample 1 of X contains NaN"),
        ([CLOUDS[0], Measure([[0, 0], [1, 1]], [2, -1])], {}, "Sample 1 of X.weights has a negative"),
        ([CLOUDS[0], Measure([[0, 0]], [0])], {}, "Sample 1 of X.weights has no mass"),
        ([CLOUDS[0], CLOUDS[1], np.empty((0, 2))], {}, "Sample 2 of X is empty"),
        ([CLOUDS[0], CLOUDS[1] * np.inf], {}, "Sample 1 of X contains infinity"),
        ([CLOUDS[0], np.ones((4, 3))], {}, "Sample 1 of X has dimension 3"),
        (CLOUDS, {"Y": [np.ones((4, 3))]}, "Sample 0 of Y has dimension 3"),
        (ROWS, {"Y": CLOUDS}, "Y must hold one histogram a row"),
        (ROWS, {"Y": ROWS[:, 1:]}, "Y has 13 bins"),
        (ROWS, {"support": BINS[1:]}, "the support has 13"),
        (ROWS, {"support": BINS, "metric": "precomputed"}, "square matrix"),
        (CLOUDS, {"metric": "precomputed"}, "needs histograms"),
    ],
)
def test_errors_name_the_sample(X, params, message):
    with pytest.raises(ValueError, match=message):
        pairwise_distances(X, **params)
