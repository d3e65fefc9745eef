"""One race for each kind of problem. Both sides start from the same input, and both answers are checked."""

import numpy as np
import ot
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import skot
from benchmarks.data import clouds, mean_squared_distance
from benchmarks.timing import race
from skot.geometry import Grid, PointCloud

_NO_CAP = 10**9
_OTT_BATCH = 64


def marginal_residuals(plan):
    return np.concatenate([plan.sum(axis=1) - 1 / len(plan), plan.sum(axis=0) - 1 / plan.shape[1]])


def uniform_error(X, Y, f, g, epsilon):
    """Return the L1 marginal error of the plan `exp((f + g - C) / epsilon)`, a block at a time."""
    rows, columns = [], 0
    for block in np.array_split(np.arange(len(X)), 100):
        exponents = (f[block, None] + g - cdist(X[block], Y, "sqeuclidean")) / epsilon
        rows.append(np.exp(logsumexp(exponents, axis=1)))
        columns = columns + np.exp(exponents).sum(axis=0)
    return np.abs(np.concatenate(rows) - 1 / len(X)).sum() + np.abs(columns - 1 / len(Y)).sum()


def check_same_cost(transport, cost):
    assert transport.converged
    np.testing.assert_allclose(transport.cost, cost, rtol=1e-9)


def _costs(X, Y, is_stored):
    """Return how each side comes by its cost."""
    if is_stored:
        costs = ot.dist(X, Y)
        return lambda: costs, lambda: costs
    return lambda: PointCloud(X, Y), lambda: ot.dist(X, Y)


def exact(n, d, seed, is_stored=False):
    ours, theirs = _costs(*clouds(n, d, seed), is_stored)
    a = np.full(n, 1 / n)
    return race(
        lambda: skot.solve(ours(), a, a), lambda: ot.emd2(a, a, theirs(), numItermax=_NO_CAP), check_same_cost
    )


def images(first, second):
    a, b = first.ravel() / first.sum(), second.ravel() / second.sum()
    pixels = np.indices(first.shape).reshape(2, -1).T.astype(float)
    return race(
        lambda: skot.solve(Grid(first.shape), a, b),
        lambda: ot.emd2(a, b, ot.dist(pixels, pixels), numItermax=_NO_CAP),
        check_same_cost,
    )


def entropic(n, d, seed, is_stored=False, share=0.01, tol=1e-6):
    X, Y = clouds(n, d, seed)
    ours, theirs = _costs(X, Y, is_stored)
    a, epsilon = np.full(n, 1 / n), share * mean_squared_distance(X, Y)

    def pot(threshold):
        return ot.sinkhorn(a, a, theirs(), epsilon, numItermax=_NO_CAP, stopThr=threshold)

    # POT stops on an L2 norm. An untimed run finds the L2 threshold that just meets our L1 tolerance.
    residuals = marginal_residuals(pot(tol / np.sqrt(n)))
    threshold = 0.99 * tol * np.linalg.norm(residuals) / np.abs(residuals).sum()
    while np.abs(marginal_residuals(pot(threshold))).sum() > tol:
        threshold *= 0.9

    def check(transport, plan):
        for candidate in (transport.plan(), plan):
            assert np.abs(marginal_residuals(candidate)).sum() <= tol

    return race(lambda: skot.solve(ours(), a, a, epsilon=epsilon, tol=tol), lambda: pot(threshold), check)


def matrix_free(n, d, seed, reg=0.1, tol=1e-3):
    import jax
    from ott.geometry import pointcloud
    from ott.solvers import linear

    X, Y = (points.astype(np.float32) for points in clouds(n, d, seed))
    epsilon = skot.solve(PointCloud(X, Y), reg=reg, tol=tol).epsilon

    def ott(x, y):
        output = linear.solve(
            pointcloud.PointCloud(x, y, epsilon=epsilon, batch_size=_OTT_BATCH), threshold=tol
        )
        return output.f, output.g

    compiled = jax.jit(ott).lower(X, Y).compile()

    def check(transport, potentials):
        weights = epsilon * np.log(1 / n)  # OTT's potentials include the weights.
        assert uniform_error(X, Y, transport.f + weights, transport.g + weights, epsilon) <= tol
        assert uniform_error(X, Y, *(np.asarray(p, float) for p in potentials), epsilon) <= 1.05 * tol

    return race(
        lambda: skot.solve(PointCloud(X, Y), reg=reg, tol=tol),
        lambda: jax.block_until_ready(compiled(X, Y)),
        check,
    )


def multiscale(n, d, seed, reg=0.1):
    """Return the race, and both sides' relative errors in the value."""
    import torch
    from geomloss import SamplesLoss

    X, Y = clouds(n, d, seed)
    truth = skot.solve(PointCloud(X, Y), reg=reg, tol=1e-8)
    # GeomLoss halves the cost, and its epsilon is the square of its blur.
    loss = SamplesLoss("sinkhorn", blur=(truth.epsilon / 2) ** 0.5, debias=False, backend="multiscale")
    x, y = torch.tensor(X, dtype=torch.float32), torch.tensor(Y, dtype=torch.float32)
    loss(x, y)
    errors = []

    def check(transport, half_value):
        assert transport.converged
        errors.extend(abs(value / truth.value - 1) for value in (transport.value, 2 * float(half_value)))
        assert errors[0] <= errors[1]

    return race(lambda: skot.solve(PointCloud(X, Y), reg=reg, tol=1e-3), lambda: loss(x, y), check), errors


def assignment(n, d, seed):
    from lapjv import lapjv

    X, Y = clouds(n, d, seed)

    def theirs():
        costs = cdist(X, Y, "sqeuclidean")
        return costs[np.arange(n), lapjv(costs)[0]].mean()

    def check(transport, cost):
        assert transport.cost * (1 - 1e-12) <= cost <= transport.cost * (1 + 1e-5)

    return race(lambda: skot.solve(PointCloud(X, Y)), theirs, check)


def batch(histograms, shape, epsilon, tol=1e-6):
    """One histogram against all, each side given the cost matrix."""
    pixels = np.indices(shape).reshape(2, -1).T
    cost, first = cdist(pixels, pixels, "sqeuclidean"), histograms[0]
    threshold = tol * np.sqrt(len(histograms) / len(first))  # POT takes one L2 norm over the whole batch.
    return race(
        lambda: skot.solve_batch(cost, first, histograms, epsilon=epsilon, tol=tol),
        lambda: ot.sinkhorn2(first, histograms.T, cost, epsilon, numItermax=_NO_CAP, stopThr=threshold),
        lambda transports, costs: np.testing.assert_allclose([t.cost for t in transports], costs, rtol=1e-4),
    )
