"""Maps that respect their space: the line, the sphere, tails, ties and photographs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from sklearn.base import clone

import skot
from skot.geometry import Grid, PointCloud


def test_the_exact_map_on_a_line_is_monotone_and_in_range():
    mapping = skot.BarycentricMapping(reg=0).fit([[0], [1], [2], [3]], X_target=[[0], [0], [0], [9]])
    assert_allclose(
        mapping.transform([[-5], [0.25], [0.75], [2.5], [40]]).ravel(), [0, 0, 0, 4.5, 9], atol=1e-12
    )
    assert_allclose(mapping.inverse_transform([[-1], [9], [20]]).ravel(), [1, 3, 3])


@pytest.mark.parametrize(
    "mapping",
    [
        skot.BarycentricMapping(0),
        skot.BarycentricMapping(1),
        skot.BarycentricMapping(1, debias=True),
        skot.BarycentricMapping(cautious=True),
        skot.BarycentricMapping(1, class_reg=1),
        skot.BarycentricMappingCV([0.1, 1], cv=2),
        skot.OnlineSinkhorn(),
    ],
    ids=repr,
)
def test_the_date_line_is_no_special_place(mapping):
    X, Y, new = np.random.default_rng(0).normal(0, 0.1, (3, 20, 2))

    def turned(places):
        return np.c_[places[:, 0], places[:, 1] % (2 * np.pi) - np.pi]

    mapping, y = clone(mapping).set_params(metric="haversine"), np.arange(20) % 2
    near, far = clone(mapping).fit(X, y, X_target=Y), clone(mapping).fit(turned(X), y, X_target=turned(Y))
    for method, more in (("transform", ()), ("inverse_transform", ()), ("interpolate", (0.3,))):
        expected = turned(getattr(near, method)(new, *more))
        assert_allclose(getattr(far, method)(turned(new), *more), expected, atol=1e-4)
    assert far.score(turned(new)) == pytest.approx(near.score(new), abs=1e-5)


def test_the_mean_of_a_ring_is_the_pole_and_paths_are_great_circles():
    ring = np.c_[np.full(4, 1.2), np.pi / 2 * np.arange(-1, 3)]
    mapping = skot.BarycentricMapping(metric="haversine").fit([[0, 0]], X_target=ring)
    assert mapping.transform([[0, 0]])[0, 0] == pytest.approx(np.pi / 2)
    assert_allclose(mapping.interpolate([[0, 0]], 0.25), [[np.pi / 8, 0]], atol=1e-6)


def test_degrees_are_complained_of():
    paris, london = [[48.86, 2.35]], [[51.51, -0.13]]
    with pytest.warns(UserWarning, match="degrees"):
        PointCloud(paris, london, "haversine")
    mapping = skot.BarycentricMapping(metric="haversine").fit(np.radians(paris), X_target=np.radians(london))
    with pytest.warns(UserWarning, match="degrees"):
        mapping.transform(paris)


@pytest.mark.parametrize(("n", "count"), [(100, 2), (100, 7), (3000, 2), (3000, 40)])
@pytest.mark.parametrize("side", [1, -1])
def test_small_tails_survive_the_sliced_mapping(side, n, count):
    source = np.arange(float(n))[:, None]
    target = source + n * (source >= n - count)
    mapping = skot.SlicedMapping(n_quantiles=1000).fit(side * source, X_target=side * target)
    assert_allclose(mapping.transform(side * source), side * target, atol=1e-3 * n)
    assert_allclose(mapping.inverse_transform(side * target), side * source, atol=1e-3 * n)


def test_a_small_far_cluster_survives_in_the_plane():
    source, target = np.random.default_rng(0).normal(size=(2, 400, 2))
    target[:4] += 30
    moved = skot.SlicedMapping().fit_transform(source, X_target=target)
    assert np.sum(np.linalg.norm(moved - 30, axis=1) < 5) == 4


def test_ties_that_cannot_be_split_are_reported():
    groups = np.repeat([0, 1], 5)
    with pytest.warns(UserWarning, match="tied"):
        skot.BarycenterAligner().fit(np.c_[[0.2, 0.2, 0.2, 0.2, 0.8, 0.2, 0.8, 0.8, 0.8, 0.8]], groups=groups)
    moved = skot.BarycenterAligner().fit_transform(np.c_[[0, 0, 0, 0, 1, 4, 4, 4, 4, 7]], groups=groups)
    assert_allclose(moved[:5], moved[5:])


def test_the_barycenter_of_photographs_does_not_ring():
    """Each is a step from dark to bright, and so is their exact barycenter."""
    columns = np.tile(np.arange(64), (64, 1))
    images = [1 + 4.0 * (columns >= edge) for edge in (28, 36)]
    profile = skot.WassersteinBarycenter(Grid((64, 64))).fit(images).barycenter_.weights.reshape(64, 64)[32]
    assert np.diff(profile[4:-4]).min() > -0.01 * profile.max()
    smooth = [gaussian_filter(image, 6) for image in images]
    assert skot.WassersteinBarycenter(Grid((64, 64))).fit(smooth).epsilon_ > 5
