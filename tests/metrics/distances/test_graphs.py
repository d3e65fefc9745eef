import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

import skot
from skot import Graph, GromovWassersteinBarycenter, WassersteinKMeans
from skot.metrics import gromov_wasserstein_distance, pairwise_distances
from tests.problems import histograms, squared

SHAPES = [Graph.from_networkx(make(n)) for make in (nx.cycle_graph, nx.star_graph) for n in range(10, 14)]
KINDS = np.repeat([0, 1], 4)


def decorated(seed, sizes=(5, 8, 7, 70)):
    rng = np.random.default_rng(seed)
    points = [rng.normal(size=(n, 2)) for n in sizes]
    return [Graph(cdist(x, x), 1000 + rng.normal(size=(len(x), 3)), np.arange(len(x))) for x in points]


def shuffled(graph, seed=0):
    order = np.random.default_rng(seed).permutation(len(graph.weights))
    return Graph(graph.structure[np.ix_(order, order)], graph.features[order], graph.weights[order])


def test_adjacency_gives_shortest_paths_even_without_any():
    A = np.array([[0, 2, 0, 0], [0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, 0]])
    expected = [[0, 2, 3, 5], [2, 0, 1, 5], [1, 3, 0, 5], [5, 5, 5, 0]]
    network = nx.from_numpy_array(A, create_using=nx.DiGraph)
    for graph in (
        Graph.from_adjacency(A),
        Graph.from_adjacency(sparse.coo_array(A)),
        Graph.from_networkx(network),
    ):
        assert_array_equal(graph.structure, expected)
    assert_array_equal(Graph.from_adjacency(np.zeros((2, 2))).structure, 1 - np.eye(2))
    nx.set_node_attributes(network, dict(enumerate([4, 3, 2, 1])), "charge")
    assert_array_equal(Graph.from_networkx(network, "charge").features, [[4], [3], [2], [1]])


@pytest.mark.parametrize("params", [{}, {"alpha": 0.9}, {"epsilon": 0.3, "n_init": 2}], ids=str)
def test_the_matrix_the_function_and_the_solver_agree(params):
    graphs = decorated(0)
    found = pairwise_distances(graphs, distance="gromov", **params)
    assert_allclose(found, found.T)
    assert_allclose(pairwise_distances(graphs[:2], graphs, distance="gromov", n_jobs=2, **params), found[:2])
    for i, j in [(0, 1), (2, 1), (3, 0)]:
        x, y = graphs[i], graphs[j]
        weights = x.weights / x.weights.sum(), y.weights / y.weights.sum()
        cost = skot.solve_gromov(
            x.structure, y.structure, *weights, squared(x.features, y.features), **params
        ).cost
        assert gromov_wasserstein_distance(x, y, **params) == pytest.approx(found[i, j])
        assert found[i, j] == pytest.approx(np.sqrt(cost), rel=1e-3)


def test_clouds_of_any_dimensions_histograms_and_matrices():
    assert pairwise_distances([[[0], [1]], [[0, 0], [3, 4]]], distance="gromov")[0, 1] == pytest.approx(
        np.sqrt(8)
    )
    rows, bins = histograms(0, n=4)
    costs = cdist(bins, bins)
    expected = pairwise_distances([Graph(costs, weights=row) for row in rows], distance="gromov")
    assert_allclose(pairwise_distances(rows, support=bins, distance="gromov"), expected)
    assert_allclose(
        pairwise_distances(rows, support=costs, metric="precomputed", distance="gromov"), expected
    )
    assert gromov_wasserstein_distance(costs, costs, *rows[2:], metric="precomputed") == pytest.approx(
        expected[2, 3]
    )


def test_a_kernel_classifies_graphs():
    model = make_pipeline(skot.WassersteinKernel("gromov", correction="clip"), SVC(kernel="precomputed"))
    assert_array_equal(model.fit(SHAPES[::2], KINDS[::2]).predict(SHAPES[1::2]), KINDS[1::2])


@pytest.mark.parametrize("n_support", [None, 6])
def test_clusters_of_graphs(n_support):
    fitted = WassersteinKMeans(2, distance="gromov", n_support=n_support).fit(SHAPES)
    distances = pairwise_distances(SHAPES, fitted.cluster_centers_, distance="gromov")
    assert adjusted_rand_score(fitted.labels_, KINDS) == 1
    assert_array_equal(fitted.predict(SHAPES), fitted.labels_)
    assert_allclose(fitted.transform(SHAPES), distances, rtol=1e-3)
    assert fitted.inertia_ == pytest.approx(np.sum(distances.min(axis=1) ** 2), rel=1e-3)


@pytest.mark.parametrize("size", [9, 70])
def test_the_barycenter_of_dilations_is_their_mean(size):
    (graph,) = decorated(1, [size])
    larger = shuffled(Graph(2 * graph.structure, graph.features + 1, graph.weights))
    found = GromovWassersteinBarycenter().fit([graph, larger], sample_weight=[3, 1]).barycenter_
    expected = Graph(1.25 * graph.structure, graph.features + 0.25, graph.weights)
    assert gromov_wasserstein_distance(found, expected) < 1e-6


def test_a_barycenter_is_nearer_than_any_sample():
    graphs = decorated(2, [6, 7, 8, 9, 10])
    fitted = GromovWassersteinBarycenter(7).fit(graphs)
    assert fitted.barycenter_.structure.shape == (7, 7)
    assert -fitted.score(graphs) < np.sum(pairwise_distances(graphs, distance="gromov") ** 2, axis=1).min()


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (Graph(np.ones((2, 3))), "Sample 1 of X must be a square"),
        (Graph([[0, np.nan], [1, 0]]), "Sample 1 of X contains NaN"),
        (Graph(np.eye(2), weights=[1, -1]), "Sample 1 of X's weights has a negative"),
        (Graph(np.eye(2), [1, 2, 3]), "Sample 1 of X has 2 nodes, but features for 3"),
        (Graph(np.eye(2), [1, 2]), "Sample 1 of X has 1 features a node"),
    ],
)
def test_bad_graphs_are_named(graph, message):
    with pytest.raises(ValueError, match=message):
        pairwise_distances([SHAPES[0], graph], distance="gromov")


def test_other_distances_refuse_graphs():
    with pytest.raises(ValueError, match="Sample 0 of X is a Graph"):
        pairwise_distances(SHAPES)


def test_networkx_graphs_are_not_read_as_their_nodes():
    with pytest.raises(ValueError, match=r"Graph\.from_networkx"):
        pairwise_distances([nx.path_graph(6), nx.complete_graph(6)], distance="gromov")


def test_free_edges_count_and_loops_do_not():
    network = nx.MultiGraph([(0, 1, {"weight": 0}), (1, 2, {}), (1, 2, {"weight": 4}), (3, 3, {"weight": 9})])
    assert_array_equal(Graph.from_networkx(network).structure[0], [0, 0, 1, 2])
