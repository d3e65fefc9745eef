import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from skot import WassersteinDiscriminantAnalysis
from skot.solvers.learning.discriminant import Discriminant


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_plane_of_classes_with_equal_means(seed):
    rng, y = np.random.default_rng(seed), np.arange(240) % 3
    angles = np.pi * (y / 3 + rng.integers(2, size=240))
    X = np.c_[
        1.4 * np.c_[np.cos(angles), np.sin(angles)] + 0.15 * rng.normal(size=(240, 2)),
        rng.normal(size=(240, 6)),
    ]
    model = WassersteinDiscriminantAnalysis().fit(1000 + np.c_[X, np.ones(240)], y)
    assert_allclose(model.components_ @ model.components_.T, np.eye(2), atol=1e-9)
    assert np.linalg.svd(model.components_[:, :2])[1].min() > 0.98


def test_a_large_reg_gives_fishers_direction():
    rng, y = np.random.default_rng(0), np.arange(200) % 2
    X = (rng.normal(size=(200, 4)) + y[:, None]) @ (np.eye(4) + 0.4 * rng.normal(size=(4, 4)))
    fisher = LinearDiscriminantAnalysis().fit(X, y).coef_[0]
    found = WassersteinDiscriminantAnalysis(1, reg=1e4, shrinkage=1e-9).fit(X, y).components_[0]
    assert abs(found @ fisher) / np.linalg.norm(fisher) > 0.9999


def test_the_gradient_includes_the_plans_response():
    rng = np.random.default_rng(0)
    problem, point = (
        Discriminant([rng.normal(k, size=(7 + k, 4)) for k in range(3)], 0.3, 0.01),
        rng.normal(size=8),
    )
    numeric = approx_fprime(point, lambda x: problem.loss(x.reshape(4, 2))[0], 1e-4)
    assert_allclose(problem.loss(point.reshape(4, 2))[1].ravel(), numeric, atol=2e-3)


def test_bad_input():
    with pytest.raises(ValueError, match="span 1 dimensions"):
        WassersteinDiscriminantAnalysis(2).fit([[0, 0], [1, 1], [2, 2]], [0, 1, 1])
    with pytest.raises(ValueError, match="one class"):
        WassersteinDiscriminantAnalysis().fit([[0], [1]], [1, 1])
