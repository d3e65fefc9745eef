import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from skot import MinimumKantorovichEstimator

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("reg", [0, 0.1])
@pytest.mark.parametrize("init", [None, [[0, 0], [1, 1]]])
def test_a_box(reg, init):
    X = [10, -3] + (np.argwhere(np.ones((24, 24))) + 0.5) / 24 * [4, 2]
    model = MinimumKantorovichEstimator(latent="uniform", init=init, reg=reg, n_latent=256).fit(X)
    assert_allclose(
        np.sort([model.location_, model.location_ + model.scale_], axis=0), [[10, -3], [14, -1]], atol=0.05
    )
    assert model.score(X) == pytest.approx(-model.loss_)


def test_an_affine_family_on_a_line_in_space():
    X = 5 + RNG.normal(size=(500, 1)) * [1, 2, -2]
    model = MinimumKantorovichEstimator("affine", latent_dim=1, init=[[0, 0, 0], [1, 0, 0]]).fit(X)
    assert_allclose(np.cov(model.sample(50_000, 0).T), np.cov(X.T), atol=0.15)


def test_a_distance_as_cost_resists_outliers():
    X = np.r_[RNG.normal(size=(490, 1)), np.full((10, 1), 100)]
    model = MinimumKantorovichEstimator(metric="euclidean", reg=0.01, n_latent=256).fit(X)
    assert_allclose(np.abs(model.params_), [[0], [1]], atol=0.15)


def test_bad_input():
    X = RNG.normal(size=(20, 2))
    with pytest.raises(ValueError, match="needs init"):
        MinimumKantorovichEstimator(np.add).fit(X)
    with pytest.raises(ValueError, match="must return shape"):
        MinimumKantorovichEstimator(lambda params, Z: params * Z[:, :1], init=[1]).fit(X)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        MinimumKantorovichEstimator(init=[[9, 9], [5, 5]], max_iter=1).fit(X)
