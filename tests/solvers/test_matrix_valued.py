import numpy as np
import pytest
from numpy.testing import assert_allclose

from skot import interpolate_matrix_fields, scale_operator, solve
from tests.problems import awkward, squared

RNG = np.random.default_rng(0)


def test_an_operator_reaches_its_marginals():
    kraus = RNG.normal(size=(5, 4, 3))
    A, B = (root @ root.T / np.sum(root**2) for root in (RNG.normal(size=(n, 9)) for n in (4, 3)))
    L, R = scale_operator(kraus, A, B)
    scaled = L @ kraus @ R.T
    assert_allclose((scaled @ scaled.mT).sum(axis=0), A, atol=1e-6)
    assert_allclose((scaled.mT @ scaled).sum(axis=0), B, atol=1e-6)


def test_on_diagonal_matrices_it_is_sinkhorn():
    X, Y, _, _ = awkward(0, 5, 4)
    a, b, kernel = RNG.dirichlet(np.ones(5)), RNG.dirichlet(np.ones(4)), np.exp(-squared(X, Y) / 20)
    L, R = scale_operator(np.diag(np.sqrt(kernel).ravel()).reshape(20, 5, 4), np.diag(a), np.diag(b))
    assert_allclose(L**2 @ kernel @ R**2, solve(squared(X, Y), a, b, epsilon=20).plan(), atol=1e-6)


def test_an_operator_that_can_hardly_be_scaled_and_one_that_cannot():
    L, R = scale_operator([np.diag([1, 1e-8])])
    assert_allclose(L @ np.diag([1, 1e-8]) @ R.T, np.eye(2) / 2**0.5)
    with pytest.raises(ValueError, match="No scaling"):
        scale_operator(np.eye(9)[[0, 3, 7, 8]].reshape(4, 3, 3))


def test_a_patch_of_matrices_slides_and_keeps_its_ends():
    x = np.arange(24)
    shape = np.array([[2, 1], [1, 1]])
    A, B = (np.exp(-((x - centre) ** 2) / 4)[:, None, None] * shape for centre in (7, 17))
    frames = interpolate_matrix_fields(A, B, [0, 0.5, 1], tau=1000)
    assert_allclose(frames[::2], [A, B], atol=1e-9)
    assert_allclose(frames[1].sum(axis=0), A.sum(axis=0), rtol=1e-6)
    assert_allclose(np.average(x, weights=frames[1, :, 0, 1]), 12, atol=0.05)
    assert frames[1, 10:15, 0, 0].sum() > 0.85 * A[:, 0, 0].sum()


def test_matrices_that_share_their_axes_move_as_separate_masses():
    values, axes = RNG.uniform(0.1, 1, (2, 7, 2)), np.linalg.qr(RNG.normal(size=(2, 2)))[0]
    points, t = np.arange(7.0)[:, None], 0.3
    found = interpolate_matrix_fields(*(axes * values[:, :, None] @ axes.T), t, reg=0.25, tau=5, tol=1e-9)
    places, C = (
        np.rint((1 - t) * points + t * points.T + 1e-9 * (points - points.T)).astype(int),
        squared(points, points),
    )
    for k, (a, b) in enumerate(values.transpose(2, 0, 1)):
        # Against the counting measure, the entropy differs from that of solve by these terms.
        P = solve(C + 2 * np.log(np.outer(a, b)), a, b, epsilon=2, tau=5, tol=1e-10).plan()
        shares = P * ((1 - t) * (a / P.sum(axis=1))[:, None] + t * b / P.sum(axis=0))
        expected = np.bincount(places.ravel(), shares.ravel())
        assert np.abs(axes[:, k] @ found @ axes[:, k] - expected).sum() < 0.01


def test_matrices_that_do_not_commute_stay_positive():
    roots = RNG.normal(size=(2, 4, 5, 3, 3))
    A, B = roots @ roots.mT
    middle = interpolate_matrix_fields(A, B, 0.5)
    assert np.linalg.eigvalsh(middle).min() >= 0
    assert_allclose(middle.sum(axis=(0, 1)), (A + B).sum(axis=(0, 1)) / 2, rtol=1e-6)
    with pytest.raises(ValueError, match="positive semi-definite"):
        interpolate_matrix_fields(-A, B, 0.5)
