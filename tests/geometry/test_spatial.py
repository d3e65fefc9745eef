"""Trees and Gauss transforms, against sums over all pairs."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax
from sklearn import config_context

from skot.geometry import PointCloud
from skot.geometry.spatial.gauss_transform import Box, GaussTransform, fastest_lattice
from skot.geometry.spatial.tree import SiteTree
from tests.problems import squared
from tests.shortcuts import shortcut

SHAPES = {
    "plain": lambda points, rng: points,
    "far": lambda points, rng: points + 300 * rng.normal(size=points.shape[1]),
    "outliers": lambda points, rng: points * np.where(np.arange(len(points)) < 3, 100, 1)[:, None],
    "thin": lambda points, rng: points[:, :1] * np.ones(points.shape[1]),
    "duplicates": lambda points, rng: points.round(),
    "clusters": lambda points, rng: 0.1 * points + 8 * rng.integers(2, size=points.shape),
}


def two_clouds(shape, d, n=400, m=500):
    rng = np.random.default_rng(d)
    return (SHAPES[shape](rng.normal(size=(size, d)), rng) for size in (n, m))


def box_of(points):
    return Box((points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0) / 2)


@pytest.mark.parametrize("error", [1e-3, 1e-7, 1e-11])
@pytest.mark.parametrize(("d", "epsilon"), [(1, 0.006), (1, 50), (2, 0.012), (2, 1), (3, 0.2)])
def test_every_entry_of_a_transform_is_within_its_error(d, epsilon, error):
    """The corners are the worst case, and each column alone is the worst potential."""
    rng = np.random.default_rng(0)
    X, Y = (np.clip(rng.normal(size=(size, d)), -1, 1) for size in (200, 12))
    boxes = box_of(X), box_of(Y)
    lattice = fastest_lattice(*boxes, 10**5, epsilon, error)
    assert lattice.is_feasible
    for j in range(len(Y)):
        h = np.where(np.arange(len(Y)) == j, 0, -1e6)
        softmins = GaussTransform(X, Y, boxes, lattice, h, epsilon).softmins()
        assert np.abs(softmins - squared(X, Y)[:, j]).max() / epsilon <= error


@pytest.mark.parametrize("path", ["blocks", "transforms"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("d", "epsilon"), [(1, 0.05), (2, 2.0), (2, 0.05), (3, 4.0), (5, 0.1)])
def test_blocks_give_the_sums_over_all_pairs(path, shape, d, epsilon):
    X, Y = two_clouds(shape, d)
    rng = np.random.default_rng(1)
    costs = squared(X, Y)
    h = (costs - costs.min(axis=1, keepdims=True)).min(axis=0) + epsilon * rng.normal(size=len(Y))
    h[::7] = -np.inf
    mass, values = rng.random(len(X)), rng.normal(size=(len(Y), 2))
    kernel = softmax((h - costs) / epsilon, axis=1)
    tol = 1e-8 + 1e-15 * costs.max() / epsilon
    with shortcut(path):
        cloud = PointCloud(X, Y).within(1e-8)
        blocks = cloud.blocks(h, epsilon).blocks
        softmins, sums, means = cloud.sweep(h, epsilon, mass, with_cost=True)
        averages = cloud.average(h, epsilon, values)
        assert_array_equal(cloud.softmin(h, epsilon), softmins)
    assert_array_equal(np.sort(np.concatenate([block.rows for block in blocks])), np.arange(len(X)))
    assert path == "blocks" or d > 3 or any(block.lattice for block in blocks)
    assert_allclose(softmins, -epsilon * logsumexp((h - costs) / epsilon, axis=1), rtol=0, atol=tol * epsilon)
    assert np.abs(sums - mass @ kernel).sum() <= 2 * tol * mass.sum()
    assert_allclose(means, np.sum(kernel * costs, axis=1), rtol=2 * tol, atol=10 * tol)
    assert_allclose(averages, kernel @ values, atol=10 * tol)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_sparse_kernel_from_blocks_has_the_same_entries(shape):
    X, Y = two_clouds(shape, 2)
    h, cutoff = Y[:, 0].copy(), np.linspace(-30, -5, len(Y))
    with shortcut("blocks"):
        found = PointCloud(X, Y).sparse_kernel(h, 0.02, cutoff)
    gains = (h - squared(X, Y)) / 0.02
    kept = gains - gains.max(axis=1, keepdims=True) > cutoff
    entries = np.zeros(kept.shape)
    entries[np.repeat(np.arange(len(X)), found[1]), found[2]] = found[3]
    assert_array_equal(entries > 0, kept)
    assert_allclose(entries, softmax(np.where(kept, gains, -np.inf), axis=1), rtol=1e-7)


def test_the_pairs_in_blocks_grow_slowly_at_a_small_epsilon():
    X, Y = two_clouds("plain", 2, 20_000, 20_000)
    shift = np.array([5.0, 0])
    blocks = PointCloud(X, Y + shift).blocks(2 * Y @ shift, 1e-4, n_passes=10).blocks
    assert sum(len(block.rows) * len(block.columns) for block in blocks) < 0.05 * len(X) * len(Y)


def test_a_small_budget_gives_smaller_lattices_and_the_same_sums():
    X, Y = two_clouds("plain", 3, 3000, 3000)
    h = np.zeros(len(Y))
    with shortcut("transforms"), config_context(working_memory=4):
        cloud = PointCloud(X, Y).within(1e-4)
        lattices = [block.lattice for block in cloud.blocks(h, 1.0).blocks if block.lattice]
        softmins = cloud.softmin(h, 1.0)
    assert 0 < max(np.prod(np.add(one.n_cells, one.order - 1)) for one in lattices) * 8 < 2**20
    assert_allclose(softmins, -logsumexp(-squared(X, Y), axis=1), atol=1e-4)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("d", "bend"), [(1, 0), (2, 0.999), (2, -100), (3, 0.3)])
def test_the_tree_finds_the_cheapest_columns(metric, shape, d, bend):
    X, Y = two_clouds(shape, d)
    g = bend * np.sum((Y - Y[-1]) ** 2, axis=1)
    g[:200:2] = -np.inf
    costs = cdist(X, Y, metric)
    best = np.sort(costs - g, axis=1)[:, :3]
    ceiling = np.where(np.arange(len(X)) % 2, np.inf, best[:, 0] - 1e-6)
    with shortcut("blocks"):
        rows, columns, found = PointCloud(X, Y, metric).cheapest(g, 3, ceiling)
    assert_array_equal(rows, np.repeat(np.arange(1, len(X), 2), 3))
    assert_allclose(found, costs[rows, columns], rtol=1e-14)
    assert_allclose(found - g[columns], best[1::2].ravel(), rtol=1e-12, atol=1e-12)


def test_tied_rows_spread_over_tied_columns():
    with shortcut("blocks"):
        columns = PointCloud(np.zeros((500, 2)), np.ones((500, 2))).nearest(1).columns
    assert len(set(columns)) > 50


@pytest.mark.parametrize("n", [1, 2, 9, 1000])
def test_each_node_boxes_its_sites(n):
    sites = np.random.default_rng(n).integers(5, size=(n, 2)).astype(float)
    tree = SiteTree(sites)
    assert_array_equal(tree.sites, sites[tree.order])
    assert_array_equal(np.sort(tree.order), np.arange(n))
    for (first, last), centre, halves in list(zip(tree.spans, tree.centres, tree.halves, strict=True))[1:]:
        assert_array_equal(box_of(tree.sites[first:last]), (centre, halves))


def test_trees_stay_out_of_pickles():
    cloud = PointCloud(*two_clouds("plain", 2, 3000, 3000))
    before = pickle.dumps(cloud)
    cloud.nearest(1)
    assert pickle.dumps(cloud) == before
