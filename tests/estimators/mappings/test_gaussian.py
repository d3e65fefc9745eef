import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import inv, sqrtm
from sklearn.covariance import oas, shrunk_covariance

from skot import GaussianMapping
from tests.problems import awkward


def monge_matrix(source, target):
    root = sqrtm(source)
    return inv(root) @ sqrtm(root @ target @ root) @ inv(root)


@pytest.mark.parametrize("shrinkage", [0, 0.3, 1])
def test_the_closed_form(shrinkage):
    X, Y, a, b = awkward(0)
    mapping = GaussianMapping(shrinkage).fit(X, X_target=Y, sample_weight=a, target_weight=b)
    covariances = [shrunk_covariance(np.cov(P.T, aweights=w, ddof=0), shrinkage) for P, w in ((X, a), (Y, b))]
    assert_allclose(mapping.transform(X), b @ Y + (X - a @ X) @ monge_matrix(*covariances), atol=1e-9, rtol=0)
    assert_allclose(mapping.inverse_transform(mapping.transform(X)), X, atol=1e-9, rtol=0)


def test_automatic_shrinkage_with_fewer_rows_than_features():
    X, Y = np.random.default_rng(0).normal(size=(2, 12, 20)) * np.geomspace(1, 30, 20)
    assert_allclose(
        GaussianMapping("auto").fit(X, X_target=Y).matrix_, monge_matrix(oas(X)[0], oas(Y)[0]), atol=1e-9
    )


@pytest.mark.parametrize("shrinkage", [0, 0.1, "auto"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_singular_covariance(shrinkage, dtype):
    X = np.array([[0, 0, 0], [1000, 2000, 3000], [2000, 4000, 6000]], dtype)
    rows = np.r_[X, [[5, -7, 1]]]
    assert_allclose(GaussianMapping(shrinkage).fit(X, X_target=X + 1).transform(rows), rows + 1, atol=1e-8)


def test_a_line_goes_onto_another_line():
    steps = np.array([[-1], [0], [1]])
    assert_allclose(
        GaussianMapping().fit_transform(steps * [1, 0], X_target=steps * [2, 3]), steps * [2, 3], atol=1e-12
    )


def test_one_row_is_translated():
    assert_allclose(GaussianMapping().fit([[1, 2]], X_target=[[0, 0], [4, 6]]).transform([[2, 2]]), [[3, 3]])


def test_features_of_very_different_scales():
    X, Y = np.random.default_rng(0).normal(size=(2, 200, 3)) * [1e-4, 1, 1e4]
    images = GaussianMapping().fit_transform(X, X_target=Y)
    assert_allclose(np.cov(images.T), np.cov(Y.T), rtol=1e-6)


@pytest.mark.parametrize(("reference", "mean", "variance"), [("normal", 0, 1), ("uniform", 0.5, 1 / 12)])
def test_reference(reference, mean, variance):
    images = GaussianMapping(reference=reference).fit_transform(awkward(0)[0])
    assert_allclose(images.mean(axis=0), mean, atol=1e-10)
    assert_allclose(np.cov(images.T, ddof=0), variance * np.eye(3), atol=1e-10)


def test_bad_shrinkage():
    with pytest.raises(ValueError, match="shrinkage must be"):
        GaussianMapping(2).fit([[0]], X_target=[[1]])
