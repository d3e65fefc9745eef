"""A hunt that holds each geometry's primitives to their contracts, by dense arithmetic on its matrix."""

import numpy as np
from scipy.special import logsumexp

from skot.solvers.linear.problem import as_geometry
from tests.stress.cases import hunt
from tests.stress.certificates import assert_close, largest, real


@hunt(30)
def primitives(case):
    cost, C = case.cost(takes_heat=True)
    geometry = as_geometry(cost, case.pick("numba", "numpy"))
    if case.chance(0.3):
        geometry, C = geometry.T, C.T
    if case.chance(0.3):
        rows, columns = (case.rng.integers(size, size=case.size()) for size in C.shape)
        geometry, C = geometry.take(rows, columns), C[np.ix_(rows, columns)]
    (n, m), size = C.shape, largest(C) or 1.0
    rounding = 1e-6 * size + 1e-30 * (getattr(cost, "metric", "") == "cosine")
    assert geometry.sizes == (n, m)
    assert geometry.forbids or np.isfinite(C).all()
    assert np.array_equal(np.isinf(case.call(geometry.matrix)), np.isinf(C))
    assert_close(np.nan_to_num(geometry.matrix(), posinf=0), np.nan_to_num(C, posinf=0), 0, rounding)
    C = geometry.matrix()
    rows, columns = case.rng.integers(n, size=9), case.rng.integers(m, size=9)
    assert_equal_costs(case.call(geometry.pair_costs, rows, columns), C[rows, columns], rounding)
    assert_close(case.call(geometry.largest_cost), largest(C), 0, rounding)
    g = np.where(real(case.weights(m)) > 0, size * case.rng.normal(size=m), -np.inf)
    hard_minima(case, geometry, C, g, rounding)
    if not geometry.is_approximate:
        soft_minima(case, geometry, C, g, size * case.between(1e-3, 10), rounding)


def assert_equal_costs(found, expected, rounding):
    assert np.all((found == expected) | (np.abs(found - expected) <= rounding)), f"{found} is not {expected}"


def hard_minima(case, geometry, C, g, rounding):
    reduced, k = C - g, case.size(8)
    assert_equal_costs(case.call(geometry.c_transform, g), reduced.min(axis=1), rounding)
    ceiling = case.pick(np.full(len(C), np.inf), 3e6 * rounding * case.rng.normal(size=len(C)))
    best, promising = (
        case.call(method, g, k, ceiling) for method in (geometry.cheapest, geometry.promising_arcs)
    )
    for arcs in (best, promising):
        assert_equal_costs(arcs.costs, C[arcs.rows, arcs.columns], rounding)
        assert (np.diff(arcs.rows) >= 0).all()
    for i, row in enumerate(reduced):
        expected, columns = np.sort(row[row < ceiling[i]])[:k], best.columns[best.rows == i]
        assert len(columns) == len(set(columns)) == len(expected)
        assert_equal_costs(row[columns], expected, rounding)
        assert_equal_costs(row[promising.columns[promising.rows == i]][:1], expected[:1], rounding)


def soft_minima(case, geometry, C, h, epsilon, rounding):
    gains = (h - C) / epsilon
    softmins = -epsilon * logsumexp(gains, axis=1)
    Q = np.nan_to_num(np.exp(gains + softmins[:, None] / epsilon))
    mass, values = case.weights(len(C)) * (softmins < np.inf), case.rng.normal(size=(len(h), 2))
    assert_equal_costs(case.call(geometry.softmin, h, epsilon), softmins, rounding)
    assert_close(case.call(geometry.kernel_matrix, h, epsilon, np.float64)[1], Q, 0, 1e-5)
    assert_close(case.call(geometry.average, h, epsilon, values), Q @ values, 0, 1e-4)
    found, received, means = case.call(geometry.sweep, h, epsilon, mass, True)
    assert_equal_costs(found, softmins, rounding)
    assert_close(received, mass @ Q, 0, 1e-5)
    assert_equal_costs(means, np.sum(Q * np.nan_to_num(C, posinf=0), axis=1), 10 * rounding)
