import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import kl_div
from sklearn.exceptions import ConvergenceWarning

from skot import solve_multimarginal
from skot.geometry import Grid, PointCloud

RNG = np.random.default_rng(0)
SIZES = 5, 4, 6, 3
MASSES = [2 * RNG.dirichlet(np.ones(n)) for n in SIZES]
MASSES[0] = np.array([0.5, 0, 0.2, 1, 0.3])
LINKS = {(k, k + 1): 100 + RNG.normal(size=SIZES[k : k + 2]) for k in range(3)}
TENSOR = LINKS[0, 1][:, :, None, None] + LINKS[1, 2][:, :, None] + LINKS[2, 3]


@pytest.mark.parametrize("free", [(), (1,), (0, 2), (1, 2, 3)])
@pytest.mark.parametrize("reg", [0.01, 1])
def test_a_tensor_meets_the_optimality_conditions(free, reg):
    costs = RNG.normal(size=SIZES)
    found = solve_multimarginal(costs, MASSES, free=free, reg=reg)
    product, gains = np.einsum("i,j,k,l", *MASSES), sum(np.ix_(*found.potentials)) - costs
    assert_allclose(
        found.plan(), product * np.exp(np.where(product > 0, gains, 0) / found.epsilon), atol=1e-10
    )
    for k in range(4):
        assert_allclose(*((found.potentials[k], 0) if k in free else (found.plan(k), MASSES[k])), atol=2e-6)
    entropy = kl_div(found.plan(), product).sum()
    assert found.value == pytest.approx(np.vdot(costs, found.plan()) + found.epsilon * entropy)


@pytest.mark.parametrize("free", [(), (1,), (0, 2), (1, 2, 3), (0, 3)])
@pytest.mark.parametrize("reg", [0, 0.02, 1])
def test_a_chain_is_its_tensor(free, reg):
    chain, tensor = (
        solve_multimarginal(cost, MASSES, free=free, reg=reg, tol=1e-9) for cost in (LINKS, TENSOR)
    )
    assert (chain.cost, chain.value, chain.epsilon) == pytest.approx(
        (tensor.cost, tensor.value, tensor.epsilon)
    )
    for pair in [(0, 1), (2, 1), *[(0, 3)] * (reg > 0)]:
        assert_allclose(chain.plan(*pair), tensor.plan(*pair), atol=1e-7)


def test_points_on_a_line_are_matched_in_order():
    lines = RNG.normal(size=(3, 6))
    pairs = {(s, t): PointCloud(lines[s], lines[t]) for s, t in itertools.combinations(range(3), 2)}
    ordered = np.sort(lines)
    assert solve_multimarginal(pairs).cost == pytest.approx(
        sum(np.mean((ordered[s] - ordered[t]) ** 2) for s, t in pairs)
    )


def test_a_long_chain_is_a_brownian_bridge():
    x = np.arange(60)
    masses = [x == 20, *[None] * 19, x == 40]
    found = solve_multimarginal(
        {(k, k + 1): Grid(60) for k in range(20)}, masses, free=range(1, 20), epsilon=4
    )
    assert found.marginals[5] @ x == pytest.approx(25, abs=1e-3)
    assert found.marginals[5] @ (x - 25) ** 2 == pytest.approx(2 * 5 * 15 / 20, rel=1e-3)


def test_refusals():
    with pytest.raises(ValueError, match=r"\(1000, 1000, 1000, 1000\) would take [\d,.]+ GiB"):
        solve_multimarginal({(0, k): Grid(1000) for k in (1, 2, 3)}, reg=0.1)
    with pytest.raises(ValueError, match="GiB"):
        solve_multimarginal(np.broadcast_to(0.0, (1000,) * 4), reg=0.1)
    with pytest.raises(ValueError, match="different totals"):
        solve_multimarginal(TENSOR, [None, *MASSES[1:]])
    with pytest.raises(ValueError, match="No feasible plan"):
        solve_multimarginal([[[0, np.inf]]])
    with pytest.warns(ConvergenceWarning):
        assert not solve_multimarginal(TENSOR, reg=0.01, max_iter=3).converged
