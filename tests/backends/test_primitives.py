"""Both backends against plain formulas, and so against each other."""

import array_api_strict
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from skot.backends import CostRows, Formula, get_backend, reference
from skot.geometry import PointCloud
from skot.geometry.metrics import unit_rows

EPSILON = 0.3


@pytest.fixture(params=["numba", "numpy"])
def backend(request):
    return get_backend(request.param)


@pytest.fixture
def tile():
    """Costs with forbidden pairs, and a potential with a weightless column."""
    rng = np.random.default_rng(0)
    costs, h = 10 * rng.random((13, 301)), rng.normal(size=301)
    costs[rng.random(costs.shape) < 0.2], h[5] = np.inf, -np.inf
    return costs, h


def stored(costs):
    return CostRows(Formula.STORED, costs)


@pytest.mark.parametrize("d", [1, 2, 3, 4, 7, 30])
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock", "cosine"])
def test_block(backend, metric, d):
    X, Y = np.split(unit_rows(np.random.default_rng(d).normal(size=(60, d))), [19])
    Y[0], Y[1] = X[0], unit_rows(X[1:2] + 1e-7)[0]
    costs = backend.block(CostRows(Formula[metric.upper()], X, np.array(Y.T, order="C")))
    assert_allclose(costs, cdist(X, Y, metric), rtol=1e-11, atol=1e-15 if metric == "cosine" else 0)


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-13), (np.float32, 2e-5)])
def test_softmin_kernel_and_sweep(backend, tile, dtype, accuracy):
    costs, h = (part.astype(dtype) for part in tile)
    exponents, mass = (h.astype(float) - costs) / EPSILON, np.linspace(0, 1, len(costs))
    softmins, Q = -EPSILON * logsumexp(exponents, axis=1), softmax(exponents, axis=1)
    out = np.empty_like(costs)
    assert_allclose(backend.softmin(stored(costs), h, EPSILON), softmins, atol=accuracy)
    assert_allclose(backend.kernel(stored(costs), h, EPSILON, out), softmins, atol=accuracy)
    assert_allclose(out, Q, rtol=accuracy, atol=1e-28)
    expected = softmins, mass @ Q, (Q * np.nan_to_num(costs, posinf=0)).sum(axis=1)
    for found, wanted in zip(backend.sweep(stored(costs), h, EPSILON, mass, True), expected, strict=True):
        assert_allclose(found, wanted, atol=accuracy)


def test_a_row_without_partners_is_empty(backend, tile):
    costs, h = tile
    costs[0], out = np.inf, np.empty_like(costs)
    assert backend.kernel(stored(costs), h, EPSILON, out)[0] == np.inf
    assert_allclose(out.sum(axis=1), np.arange(len(costs)) > 0)


def test_sparse_kernel(backend, tile):
    costs, h = tile
    exponents, cutoff = (h - costs) / EPSILON, np.linspace(-9, -3, len(h))
    exponents[exponents - exponents.max(axis=1, keepdims=True) <= cutoff] = -np.inf
    softmins, counts, columns, values = backend.sparse_kernel(stored(costs), h, EPSILON, cutoff)
    kernel = sparse.csr_array((values, columns, np.r_[0, np.cumsum(counts)]), shape=costs.shape)
    assert_allclose(kernel.toarray(), softmax(exponents, axis=1), rtol=1e-12)
    assert_allclose(softmins, -EPSILON * logsumexp(exponents, axis=1))


@pytest.mark.parametrize("container", [np.asarray, np.float32, sparse.csr_array])
@pytest.mark.parametrize("n", [1, 4, 7])
def test_products(backend, container, n):
    rng = np.random.default_rng(0)
    K, v, w = np.float32(rng.random((n, 37))).astype(float), rng.random(37), rng.random(n)
    kernel = container(K)
    assert_allclose(backend.product(kernel, v), K @ v, rtol=1e-13)
    assert_allclose(backend.transposed_product(kernel, w), w @ K, rtol=1e-13)
    assert_allclose(backend.round_trip(kernel, v, w, True)[1], w / (K @ v) @ K, rtol=1e-13)
    assert_allclose(backend.round_trip(kernel, v, w, False)[1], w * (K @ v) @ K, rtol=1e-13)


@pytest.mark.parametrize("k", [1, 8, 301])
def test_cheapest(backend, tile, k):
    costs, g = tile
    ceiling = np.r_[np.inf, -np.inf, np.linspace(-2, 0, 11)]
    order = np.argsort(costs - g, axis=1)[:, :k]
    below = np.take_along_axis(costs - g, order, axis=1) < ceiling[:, None]
    columns, found = backend.cheapest(stored(costs), g, k, ceiling)
    assert_array_equal(columns, np.where(below, order, -1))
    assert_array_equal(found, np.where(below, np.take_along_axis(costs, order, axis=1), np.inf))


def test_axis_minima(backend):
    rng = np.random.default_rng(0)
    lines, costs = 1000 * rng.normal(size=(11, 9)), rng.random((5, 9))
    lines[0, :4] = -np.inf
    reduced = costs[:, None] - lines
    assert_allclose(
        backend.axis_softmin(lines, costs, EPSILON), -EPSILON * logsumexp(-reduced / EPSILON, axis=2)
    )
    assert_array_equal(backend.axis_min(lines, costs), (reduced.min(axis=2), reduced.argmin(axis=2)))


def test_reference_needs_only_the_array_api(tile):
    costs, h = tile
    X, ones = np.random.default_rng(0).normal(size=(13, 12)), np.ones(13)

    def run(convert):
        rows, potential = stored(convert(costs)), convert(h)
        out = convert(np.empty_like(costs))
        return [
            *(reference.block(CostRows(formula, convert(X), convert(X.T + 1))) for formula in Formula),
            *reference.sweep(rows, potential, EPSILON, convert(ones), True),
            reference.kernel(rows, potential, EPSILON, out),
            *reference.round_trip(out, convert(np.ones(301)), convert(ones), True),
            *reference.sparse_kernel(rows, potential, EPSILON, convert(np.full(301, -5.0))),
            *reference.cheapest(rows, potential, 3, convert(ones)),
            reference.axis_softmin(convert(X), convert(X), EPSILON),
            *reference.axis_min(convert(X), convert(X)),
        ]

    for strict, plain in zip(run(array_api_strict.asarray), run(np.asarray), strict=True):
        assert_allclose(np.from_dlpack(strict), plain)


def test_float32_kernel_rows_keep_their_small_entries():
    """A scalar loop would round them away, one after another."""
    X, Y = np.random.default_rng(0).normal(size=(2, 3000, 60))
    kernel = PointCloud(X[:100], Y).kernel_matrix(np.zeros(3000), 4.0, np.float32)[1]
    assert abs(kernel.sum(axis=1, dtype=float).mean() - 1) < 5e-7
