import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import laplacian

from skot.numerics.laplacian import solve_laplacian


@pytest.mark.parametrize(("n", "n_edges"), [(2, 0), (500, 0), (500, 1000), (200, 8000)])
def test_wildly_uneven_weights(n, n_edges):
    rng = np.random.default_rng(n_edges)
    tails = np.r_[np.arange(n - 1), rng.integers(n, size=n_edges)]
    heads = (tails + np.r_[np.ones(n - 1, int), rng.integers(1, n, size=n_edges)]) % n
    weights, sources = 10 ** rng.uniform(-3, 3, len(tails)), rng.normal(size=n)
    sources -= sources.mean()
    graph = sparse.csr_array((weights, (tails, heads)), shape=(n, n))
    x = solve_laplacian(tails, heads, weights, sources, 1e-8)
    assert np.linalg.norm(laplacian(graph + graph.T) @ x - sources) < 1e-7 * np.linalg.norm(sources)
