import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skot.metrics import sliced_wasserstein_distance, wasserstein_distance
from skot.solvers.closed_form.quantiles import random_directions
from skot.solvers.closed_form.sorting import POSITION_MASK, sort_into, workspace

DRAWS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "ties": lambda rng, n: rng.integers(-3, 4, n) * 1.0,
    "constant": lambda rng, n: np.full(n, 2.5),
    "outlier": lambda rng, n: np.append(rng.normal(size=n - 1), 1e150),
    "every magnitude": lambda rng, n: rng.choice([-1, 1], n) * 10 ** rng.uniform(-320, 150, n),
    "adjacent floats": lambda rng, n: rng.integers(3, size=n) + 1 + 2.0**-51 * rng.integers(99, size=n),
    "subnormal": lambda rng, n: 5e-324 * rng.integers(9, size=n),
    "descending": lambda rng, n: -(np.arange(n) ** 4.0),
}


@pytest.mark.parametrize("kind", DRAWS)
def test_the_sort_is_numpys_and_tells_its_order(kind):
    for n in (1, 2, 24, 25, 26, 1000, 300_000):
        values = DRAWS[kind](np.random.default_rng(n), n)
        out = np.empty(n)
        work = workspace(n)
        sort_into(out, values, work)
        order = work[0] & POSITION_MASK
        assert_array_equal(out, np.sort(values))
        assert_array_equal(values[order], out)
        assert_array_equal(np.sort(order), np.arange(n))


@pytest.mark.parametrize("sizes", [(1, 1), (1, 7), (60, 60), (60, 20), (37, 101), (100, 99)])
def test_distances_on_lines_are_those_of_repeated_points(sizes):
    rng = np.random.default_rng(0)
    x, y = (rng.normal(size=size) for size in sizes)
    gaps = np.sort(x.repeat(len(y))) - np.sort(y.repeat(len(x)))
    for p in (1, 2):
        assert_allclose(wasserstein_distance(x, y, p=p), np.mean(np.abs(gaps) ** p) ** (1 / p))


def test_the_weighted_sliced_distance_is_the_mean_of_scipys():
    rng = np.random.default_rng(0)
    X, Y = rng.standard_cauchy((3000, 4)), rng.integers(3, size=(2000, 4))
    a, b = rng.random(3000), rng.random(2000)
    directions = random_directions(50, 4, np.random.RandomState(0))
    random_directions(50, 4, 0)[:] = 0  # What is remembered must not be shared.
    expected = np.mean([stats.wasserstein_distance(X @ one, Y @ one, a, b) for one in directions])
    assert_allclose(sliced_wasserstein_distance(X, Y, a, b, p=1), expected, rtol=1e-10)
