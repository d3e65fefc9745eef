import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import dblquad
from sklearn.preprocessing import normalize

from skot import WassersteinKernel
from skot.geometry.sphere import to_places
from skot.metrics import pairwise_distances
from skot.metrics import spherical_sliced_wasserstein_distance as distance
from tests.problems import linear_program


def directions(seed, n=9, d=3):
    rng = np.random.default_rng(seed)
    return normalize(rng.normal(size=(n, d)) + rng.normal(size=d))


@pytest.mark.parametrize("p", [1, 2, 3])
def test_on_a_circle_it_is_the_wasserstein_distance_between_angles(p):
    X, Y, rng = directions(0, 9, 2), directions(1, 7, 2), np.random.default_rng(0)
    a, b = rng.dirichlet(np.ones(9)), rng.dirichlet(np.ones(7))
    assert distance(X, Y, a, b, p=p) ** p == pytest.approx(linear_program(np.arccos(X @ Y.T) ** p, a, b))


def test_two_points_are_their_mean_squared_angle_apart_over_all_great_circles():
    x, y = np.eye(3)[:2]

    def squared_angle(height, turn):
        pole = np.append(np.sqrt(1 - height**2) * np.array([np.cos(turn), np.sin(turn)]), height)
        u, v = np.cross(pole, x), np.cross(pole, y)
        return np.arctan2(np.linalg.norm(np.cross(u, v)), u @ v) ** 2

    expected = dblquad(squared_angle, 0, np.pi, 0, 1, epsabs=1e-2, epsrel=1e-2)[0] / np.pi
    assert distance([x], [y], n_projections=20_000) ** 2 == pytest.approx(expected, rel=0.02)


def test_matrices_kernels_and_places_agree_with_single_pairs():
    samples = [directions(seed, 5 + seed) for seed in range(4)]
    expected = np.array([[distance(X, Y) for Y in samples] for X in samples])
    assert_allclose(pairwise_distances(samples, distance="spherical_sliced"), expected, atol=1e-7)
    places = [to_places(X, np.zeros((1, 2))) for X in samples]
    kernel = WassersteinKernel("spherical_sliced", gamma=2, metric="haversine").fit(places)
    assert_allclose(kernel.transform(places[:2]), np.exp(-2 * expected[:2] ** 2))


def test_histograms_on_the_sphere():
    bins, rows = directions(0), np.random.default_rng(0).random((2, 9))
    found = pairwise_distances(rows, distance="spherical_sliced", support=bins, p=1)[0, 1]
    assert found == pytest.approx(distance(bins, bins, *rows, p=1))


@pytest.mark.parametrize(
    ("X", "params", "message"),
    [
        ([[1, 1]], {}, "one has 1.414"),
        ([[0, 0]], {}, "one has 0"),
        ([1, -1], {}, "two coordinates"),
        ([[0, 0, 1]], {"metric": "haversine"}, "a latitude and a longitude"),
        ([[0, 1]], {"metric": "cosine"}, "one of"),
        ([[0, 0, 1]], {"n_projections": 10**12}, "GiB"),
    ],
)
def test_bad_or_oversized_input_is_refused(X, params, message):
    with pytest.raises(ValueError, match=message):
        distance(X, X, **params)
