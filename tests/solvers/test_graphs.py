import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from sklearn.exceptions import ConvergenceWarning
from sklearn.neighbors import kneighbors_graph

from skot import metrics, solve_beckmann, solve_graph
from skot.geometry import Grid
from tests.problems import linear_program


def network(seed, n=40):
    """Return a connected graph, with ties and free edges at odd seeds, and sparse masses."""
    rng = np.random.default_rng(seed)
    links = kneighbors_graph(rng.random((n, 2)), 2) + sparse.eye_array(n, k=1)
    i, j = sparse.triu(links + links.T).nonzero()
    lengths = rng.integers(0, 3, len(i)) if seed % 2 else rng.uniform(0.1, 2, len(i))
    a, b = rng.integers(0, 3, (2, n))
    return sparse.csr_array((np.tile(lengths, 2), (np.r_[i, j], np.r_[j, i]))), a / a.sum(), b / b.sum()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("price", [None, 0.8])
def test_a_graph_against_its_shortest_paths(seed, price):
    lengths, a, b = network(seed)
    paths, found = shortest_path(lengths), solve_graph(lengths, a, b, creation_cost=price)
    assert found.converged
    assert found.cost == pytest.approx(linear_program(np.minimum(paths, 2 * (price or np.inf)), a, b))
    assert found.potential @ (a - b) == pytest.approx(found.cost)
    assert (np.abs(np.subtract.outer(found.potential, found.potential)) <= paths + 1e-12).all()
    if price is None:
        sent = np.bincount(found.edges[:, 0], found.flow, 40) - np.bincount(found.edges[:, 1], found.flow, 40)
        assert_allclose(sent, a - b, atol=1e-12)


def test_components():
    lengths = sparse.block_diag([[[0, 2], [2, 0]], [[0]], [[0, 5], [5, 0]]], format="csr")
    assert solve_graph(lengths, [1, 0, 7, -1, 3], [0, 1, 7, 1, 1]).cost == pytest.approx(12)
    assert solve_graph(lengths, [1, 0, 0, 0, 0], [0, 0, 3, 0, 0], creation_cost=10).cost == pytest.approx(40)
    with pytest.raises(ValueError, match="different totals in the connected component of node 0"):
        solve_graph(lengths, [1, 0, 0, 0, 0], [0, 0, 1, 0, 0])


@pytest.mark.parametrize("price", [None, 0.8])
def test_vectors_that_all_point_one_way_cost_their_length(price):
    lengths, a, b = network(0)
    found = solve_graph(lengths, np.outer(a, [3, -4]), np.outer(b, [3, -4]), creation_cost=price)
    assert found.cost == pytest.approx(5 * solve_graph(lengths, a, b, creation_cost=price).cost, rel=1e-6)


def test_vectors_on_a_line_pay_for_their_running_sums():
    a = np.random.default_rng(0).normal(size=(30, 3))
    expected = 0.5 * np.linalg.norm(np.cumsum(a - a[::-1], axis=0), axis=1).sum()
    assert solve_beckmann(Grid(30, 0.5), a, a[::-1]).cost == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("shift", [(0.3, 0.2), (0.3, -0.2)])
def test_a_shifted_bump_costs_the_length_of_the_shift(shift):
    grid = Grid((40, 48), (1 / 40, 1 / 48))
    a, b = (
        np.exp(-np.sum((grid.cloud.X - 0.5 + k * np.array(shift)) ** 2, axis=1) / 0.015) for k in (0.5, -0.5)
    )
    found = solve_beckmann(grid, a / a.sum(), (b / b.sum()).reshape(40, 48))
    assert found.cost == pytest.approx(np.hypot(*shift), rel=0.01)
    assert_allclose(found.flow.sum(axis=(0, 1)) / [40, 48], shift, atol=1e-3)


def test_the_sobolev_distance_of_a_wave_and_of_resistors():
    x = (np.arange(50) + 0.5) / 50
    wave = np.outer(np.cos(np.pi * x), np.ones(20)) / 1000
    assert metrics.sobolev_distance(Grid((50, 20), (0.02, 0.05)), wave, 0 * wave) == pytest.approx(
        0.5**0.5 / np.pi, rel=1e-3
    )
    triangle = sparse.block_diag([3 - 3 * np.eye(3), [[0, 5], [5, 0]]]).toarray()
    assert metrics.sobolev_distance(triangle, [1, 0, 0, 1, 0], [0, 1, 0, 0, 1]) ** 2 == pytest.approx(2 + 5)


def test_bad_graphs_and_short_runs():
    lengths, a, b = network(0)
    for bad, message in [
        (sparse.triu(lengths), "symmetric"),
        (-lengths, "negative"),
        (lengths[1:], "square"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve_graph(bad, a, b)
    with pytest.warns(ConvergenceWarning):
        assert solve_graph(lengths, a, b, max_iter=1).cost > solve_graph(lengths, a, b).cost


@pytest.mark.parametrize("shape", [(2, 2), (1, 5), (3, 3)])
@pytest.mark.parametrize("price", [1e2, 1e3, 1e6])
def test_a_high_price_changes_nothing(shape, price):
    for a, b in np.random.default_rng(0).dirichlet(np.ones(np.prod(shape)), (4, 2)):
        expected = solve_beckmann(Grid(shape), a, b).cost
        assert metrics.flat_distance(Grid(shape), a, b, creation_cost=price) == pytest.approx(
            expected, rel=1e-5
        )
