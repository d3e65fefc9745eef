import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import skot
from skot import HistogramPropagation
from skot.geometry import Grid
from tests.problems import histograms

BINS = np.arange(40)
PATH = sparse.eye_array(5, k=1)


def bump(centre, width):
    masses = np.exp(-((BINS - centre) ** 2) / (2 * width**2))
    return masses / masses.sum()


def test_a_path_is_a_geodesic():
    y = np.full((5, 40), np.nan)
    y[0], y[4] = bump(8, 2), bump(28, 3)
    model = HistogramPropagation(2).fit(np.arange(5)[:, None], y, affinity=PATH)
    assert np.abs(model.histograms_[2] - bump(18, 2.5)).sum() < 0.1
    assert_allclose(model.histograms_ @ BINS, [8, 13, 18, 23, 28], atol=1e-3)
    assert_allclose(model.transform([[0.5], [3]]) @ BINS, [10.5, 23], atol=1e-3)


def test_a_star_is_a_barycenter():
    rows, bins = histograms(0, 4)
    affinity = np.zeros((5, 5))
    affinity[4, :4] = 1, 2, 3, 4
    model = HistogramPropagation(support=bins, epsilon=0.3, tol=1e-8)
    model.fit(np.eye(5), np.vstack([rows, np.full(14, np.nan)]), affinity=affinity)
    expected = skot.WassersteinBarycenter(bins, epsilon=0.3, debias=False).fit(
        rows, sample_weight=[1, 2, 3, 4]
    )
    assert_allclose(model.histograms_[4], expected.barycenter_.weights, atol=1e-5)


def test_a_peak_slides_across_an_image():
    grid, y = Grid((12, 13)), np.full((5, 156), np.nan)
    y[[0, 4]] = np.eye(156)[[2 * 13 + 2, 10 * 13 + 6]]
    model = HistogramPropagation(2, support=grid, epsilon=1).fit(np.arange(5)[:, None], y, affinity=PATH)
    assert_allclose(model.histograms_ @ grid.cloud.X, np.linspace([2, 2], [10, 6], 5), atol=0.02)
    assert_allclose(model.transform([[1.5]]) @ grid.cloud.X, [[5, 3.5]], atol=0.05)


def test_numbers_as_labels_and_rows_out_of_reach():
    with pytest.warns(UserWarning, match="2 rows have no path"):
        found = HistogramPropagation(1).fit_transform(
            [[0], [1], [2.1], [50], [51]], [3, np.nan, 7, np.nan, np.nan]
        )
    assert_allclose(found[:, 1], [0, 0.5, 1, 1, 1])
