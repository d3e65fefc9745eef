import numpy as np
import pytest
from numpy.testing import assert_allclose

import skot
from skot.geometry import Grid
from skot.metrics import WassersteinMetric, pairwise_distances

GRID = Grid((8, 8))
IMAGES = np.random.default_rng(0).random((2, 8, 8, 3)) * [1, 2, 3]
CHANNELS = np.moveaxis(IMAGES, -1, 0)


@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_distances_pool_the_channels(p):
    images = np.zeros((2, 8, 8, 3))
    images[0, 0, 0] = images[1, 0, [1, 2, 5], [0, 1, 2]] = 1
    expected = np.linalg.norm([1, 2, 5], p) / 3 ** (1 / p)
    assert pairwise_distances(images, support=GRID, p=p)[0, 1] == pytest.approx(expected)
    assert pairwise_distances([images[0]], [images[1]], support=GRID, p=p).item() == pytest.approx(expected)
    assert WassersteinMetric(support=GRID, p=p)(*images) == pytest.approx(expected)
    estimator = skot.WassersteinDistances(support=GRID, p=p)
    assert_allclose(estimator.fit_transform(images), [[0, expected], [expected, 0]])
    assert_allclose(estimator.transform(images[1:]), [[expected, 0]])
    assert estimator.fit_transform(images[..., 1])[0, 1] == pytest.approx(2)


def test_a_barycenter_goes_channel_by_channel():
    fitted = skot.WassersteinBarycenter(GRID).fit(list(IMAGES), sample_weight=[1, 3])
    singly = [skot.WassersteinBarycenter(GRID).fit(channel, sample_weight=[1, 3]) for channel in CHANNELS]
    assert_allclose(fitted.barycenter_.weights.T, [one.barycenter_.weights for one in singly])
    assert_allclose(fitted.channel_totals_, np.average(IMAGES.sum(axis=(1, 2)), axis=0, weights=[1, 3]))
    squares = np.mean(
        [one.transform(channel) ** 2 for one, channel in zip(singly, CHANNELS, strict=True)], axis=0
    )
    assert_allclose(fitted.transform(IMAGES) ** 2, squares)
    assert fitted.score(IMAGES) == pytest.approx(-squares.sum())


def test_an_image_without_a_colour_has_no_say_in_it():
    images = IMAGES * np.array([[1, 1, 0], [0, 1, 0]])[:, None, None]
    fitted = skot.WassersteinBarycenter(GRID).fit(images)
    alone = skot.WassersteinBarycenter(GRID).fit(images[:1, ..., 0])
    assert_allclose(fitted.barycenter_.weights[:, 0], alone.barycenter_.weights)
    assert fitted.channel_totals_[2] == 0


@pytest.mark.parametrize(
    ("images", "shape"),
    [
        (np.ones((2, 7, 8)), r"\(7, 8\)"),
        (np.ones((2, 3, 8, 8)), r"\(3, 8, 8\)"),
        ([np.ones((8, 8)), np.ones((8, 9))], r"\(8, 9\)"),
        (np.ones((2, 60)), r"\(2, 60\)"),
    ],
)
def test_a_wrong_shape_is_named_beside_the_grid_s(images, shape):
    for run in (skot.WassersteinBarycenter(GRID).fit, lambda X: pairwise_distances(X, support=GRID)):
        with pytest.raises(ValueError, match=shape + r".*\(8, 8\)"):
            run(images)


def test_colour_and_grey_do_not_mix():
    with pytest.raises(ValueError, match=r"\(8, 8, 3\).*\(8, 8\)"):
        pairwise_distances(IMAGES, CHANNELS[0], support=GRID)
    with pytest.raises(ValueError, match=r"colour images of shape \(8, 8, 3\)"):
        skot.WassersteinKMeans(2, support=GRID).fit(IMAGES)
