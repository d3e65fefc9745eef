"""Hunts for the distances."""

import numpy as np
from scipy.special import rel_entr
from sklearn.mixture import GaussianMixture

import skot
from skot import metrics
from skot.geometry import Grid
from tests.stress.cases import hunt
from tests.stress.certificates import SLIVER, assert_close, assert_optimal, assert_within, cost_bounds, real
from tests.stress.draws import distances


def power_bounds(D, a, b, p):
    """Bracket W_p under the ground distances D."""
    D, a, b = D[real(a) > 0][:, real(b) > 0], a[real(a) > 0], b[real(b) > 0]
    unit = D.max() or 1.0
    if p < np.inf:
        return unit * np.maximum(cost_bounds((D / unit) ** p, a, b), 0) ** (1 / p)
    # The least limit past which next to no mass must go, and the least past which none must.
    limits = np.unique(D)
    found = []
    for allowed in (1e-11, SLIVER + 1e-17):
        low, high = 0, len(limits) - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (
                (low, middle)
                if cost_bounds(1.0 * (limits[middle] < D), a, b)[1] <= allowed
                else (middle + 1, high)
            )
        found.append(limits[low])
    return found


def rounding(*clouds):
    """What a projection or a mean loses far from the origin."""
    return 1e-14 * float(np.abs(np.vstack(clouds)).max())


@hunt(80)
def wasserstein(case):
    X, Y, a, b = case.samples()
    p, metric = (
        case.pick(0.5, 1, 1, 2, 2, 2, 3, 4, 6, 9, np.inf),
        case.pick("euclidean", "euclidean", "cityblock", "chebyshev", "sqeuclidean"),
    )
    found = case.call(metrics.wasserstein_distance, X, Y, case.total() * a, b, p=p, metric=metric)
    assert_within(found, *power_bounds(distances(X, Y, metric), a, b, p))


@hunt(30)
def circle(case):
    X, Y, a, b = case.samples(12, width=1)
    period, p = case.scale * case.pick(1, 3, 24), case.pick(1, 2, 3, np.inf)
    gaps = np.abs(X.astype(float) % period - Y.astype(float).T % period)
    low, high = power_bounds(np.minimum(gaps, period - gaps), a, b, p)
    found = case.call(metrics.wasserstein_distance, X, Y, a, b, p=p, period=period)
    assert_within(
        found, low - 1e-12 * period, high + 1e-12 * period + period * SLIVER ** (1 / p) * (p < np.inf)
    )


@hunt(20)
def sliced(case):
    """No projection lengthens a move, and none is shorter than that of the means."""
    X, Y, a, b = case.samples()
    p, slack = case.pick(1, 2, 2, 4), rounding(X, Y)
    high = power_bounds(distances(X, Y), a, b, p)[1] + slack
    mean, most = (
        case.call(function, X, Y, a, b, p=p)
        for function in (metrics.sliced_wasserstein_distance, metrics.max_sliced_wasserstein_distance)
    )
    gap = np.linalg.norm(
        real(a) @ (X - Y[b.argmax()].astype(float)) - real(b) @ (Y - Y[b.argmax()].astype(float))
    )
    assert_within(mean, 0.5 * gap / X.shape[1] - slack - 1e-9 * distances(X, Y).max(), most + slack)
    assert_within(most, 0, high)
    if X.shape[1] == 1:
        assert_within(mean, power_bounds(distances(X, Y), a, b, p)[0] - slack, high)


@hunt(20)
def sinkhorn_divergence(case):
    X, Y, a, b = case.samples(12)
    X, Y, metric = X.astype(float), Y.astype(float), case.pick("sqeuclidean", "euclidean")
    reg, values = case.between(0.01, 3), []
    found = case.call(metrics.sinkhorn_divergence, X, Y, a, b, metric=metric, reg=reg)
    epsilon = case.call(skot.solve, skot.geometry.PointCloud(X, Y, metric), a, b, reg=reg).epsilon
    for x, y, *weights in ((X, Y, a, b), (X, X, a, a), (Y, Y, b, b)):
        transport = case.call(skot.solve, C := distances(x, y, metric), *weights, epsilon=epsilon)
        assert_optimal(transport, C, *weights)
        values.append(transport.value)
    assert_close(
        found, values[0] - (values[1] + values[2]) / 2, 0, 1e-3 * (max(values) + epsilon) + 1e-6 * C.max()
    )


def moments(points, weights):
    centred = points - weights @ points
    return weights @ points, centred.T * weights @ centred


def squared_bures(A, B):
    roots = [vectors * np.sqrt(np.maximum(values, 0)) for values, vectors in map(np.linalg.eigh, (A, B))]
    return np.trace(A + B) - 2 * np.linalg.svd(roots[0].T @ roots[1], compute_uv=False).sum()


@hunt(20)
def gaussian(case):
    X, Y, a, b = case.samples()
    x, y = ((one - Y[b.argmax()].astype(float)) / case.scale for one in (X, Y))
    (first, A), (second, B) = moments(x, real(a)), moments(y, real(b))
    expected, margin = squared_bures(A, B), 1e-6 * np.trace(A + B) + (rounding(X, Y) / case.scale) ** 2
    found = case.call(metrics.gaussian_distance, X, Y, a, b) / case.scale
    assert_close(
        found**2,
        np.sum((first - second) ** 2) + expected,
        1e-6,
        margin + 2 * found * rounding(X, Y) / case.scale,
    )
    found = case.call(metrics.bures_distance, case.scale**2 * A, case.scale**2 * B) / case.scale
    assert_close(found**2, expected, 1e-6, margin)


@hunt(5)
def mixtures(case):
    X, Y, a, b = case.samples(5)
    sides = []
    for means, weights in ((X, a), (Y, b)):
        sides.append(mixture := GaussianMixture(len(means), covariance_type="spherical"))
        mixture.means_, mixture.weights_ = means.astype(float), weights
        mixture.covariances_ = (case.scale * case.rng.random(len(means))) ** 2
    points = (np.c_[one.means_, np.sqrt(X.shape[1] * one.covariances_)] for one in sides)
    low, high = power_bounds(distances(*points), a, b, 2)
    assert_within(
        case.call(metrics.gaussian_mixture_distance, *sides),
        low - 1e-7 * case.scale,
        high + 1e-7 * case.scale,
    )


@hunt(20)
def discrepancies(case):
    X, Y, a, b = case.samples()
    points, signed = np.r_[X, Y], np.r_[real(a), -real(b)]
    D = distances(points, points)
    found = case.call(metrics.energy_distance, X, Y, a, b)
    assert_close(found**2, -signed @ D @ signed, 1e-6, 1e-9 * np.abs(signed) @ D @ np.abs(signed))
    gamma = case.between(0.01, 10) / case.scale**2
    found = case.call(metrics.maximum_mean_discrepancy, X, Y, a, b, gamma=gamma)
    assert_close(found**2, signed @ np.exp(-gamma * D**2) @ signed, 1e-6, 1e-9)
    D = distances(X[real(a) > 0], Y[real(b) > 0])
    assert_close(
        case.call(metrics.hausdorff_distance, X, Y, a, b), max(D.min(axis=0).max(), D.min(axis=1).max())
    )


@hunt(10)
def divergences(case):
    n = case.size()
    p, q, points = case.weights(n), case.weights(n), case.scale * np.arange(n)
    expected = {
        "kl": rel_entr(p, q).sum(),
        "chi2": np.sum(((p - q) * ((p - q) / q))[p + q > 0]),
        "total_variation": np.abs(p - q).sum(),
        "hellinger": np.linalg.norm(np.sqrt(p) - np.sqrt(q)),
        "jensen_shannon": np.sqrt(max(np.sum(rel_entr([p, q], (p + q) / 2)) / 2, 0)),
    }
    kind = case.pick(*expected)
    assert_close(
        case.call(metrics.phi_divergence, points, points, p, q, kind=kind, density=None),
        expected[kind],
        1e-6,
        2e-6,
    )
    assert_close(case.call(metrics.pairwise_distances, [p], [q], distance=kind), expected[kind], 1e-6, 2e-6)


@hunt(5)
def fisher_rao(case):
    X, Y, a, b = case.samples(8)
    tau, b = case.scale**2 * case.between(0.3, 100), b * case.between(0.1, 10)
    angles = distances(X, Y) / tau**0.5
    C = np.where(angles < np.pi / 2, -2 * tau * np.log(np.cos(angles)), np.inf)
    found = case.call(metrics.wasserstein_fisher_rao_distance, X, Y, a, b, tau=tau)
    assert_within(found**2 / tau, (a.sum() ** 0.5 - b.sum() ** 0.5) ** 2 - 1e-6, a.sum() + b.sum())
    assert_optimal(transport := case.call(skot.solve, C, a, b, tau=tau), C, a, b, tau=tau)
    assert_close(found**2, transport.value, 1e-5, 1e-6 * tau)


@hunt(10)
def dual_norms(case):
    """On a line both have the cumulative difference as their flow."""
    n, total = case.size(least=2), case.total()
    a, b, line = case.weights(n), case.weights(n), case.scale * (np.eye(n, k=1) + np.eye(n, k=-1))
    flow = np.cumsum(a - b)[:-1]
    found = case.call(metrics.sobolev_distance, line, total * a, total * b)
    assert_close(found / total / case.scale**0.5, np.linalg.norm(flow), 1e-6, SLIVER)
    found = case.call(
        metrics.flat_distance,
        case.pick(line, Grid(n, case.scale)),
        total * a,
        total * b,
        creation_cost=n * case.scale,
    )
    assert_close(found / total / case.scale, np.abs(flow).sum(), 1e-5, n * SLIVER)


@hunt(8)
def gromov_distance(case):
    """It lies between the cost of matching the distances alone, and that of the independent plan."""
    X, Y, a, b = case.samples(6)
    found = case.call(metrics.gromov_wasserstein_distance, X, Y, a, b) / case.scale
    D1, D2 = (distances(one, one).ravel() / case.scale for one in (X, Y))
    C, pairs = np.subtract.outer(D1, D2) ** 2, (np.outer(a, a).ravel(), np.outer(b, b).ravel())
    margin = 1e-11 * max(D1.max(), D2.max()) ** 2
    assert_within(found**2, cost_bounds(C, *pairs)[0] - margin, pairs[0] @ C @ pairs[1] + margin, 1e-5)


@hunt(10)
def pairwise(case):
    n_bins, p = case.size(12), case.pick(1, 2, 3)
    rows, (bins,) = np.array([case.total() * case.weights(n_bins) for _ in range(3)]), case.clouds(n_bins)
    D, shares = distances(bins, bins), rows / rows.sum(axis=1, keepdims=True)
    support = case.pick({"support": bins}, {"support": D, "metric": "precomputed"})
    found = case.call(metrics.pairwise_distances, rows, p=p, **support)
    assert np.array_equal(found, found.T)
    assert not found.diagonal().any()
    for i, j in ((0, 1), (0, 2), (1, 2)):
        assert_within(found[i, j], *power_bounds(D, shares[i], shares[j], p))
    assert_close(
        case.call(metrics.WassersteinMetric(p=p, **support), rows[0], rows[1]),
        found[0, 1],
        1e-6,
        SLIVER * D.max(),
    )


@hunt(3)
def two_samples(case):
    X, Y = case.clouds(case.size(10, 2), case.size(10, 2))
    found = case.call(metrics.two_sample_test, X, Y, n_permutations=19)
    assert 0.05 <= found.pvalue <= 1
    assert case.call(metrics.two_sample_test, X, X[::-1], n_permutations=19).pvalue == 1


@hunt(0.5)
def shift_report(case):
    X, Y = case.clouds(case.size(least=2), case.size(least=2))
    found = case.call(metrics.shift_report, X, Y)
    assert 0 <= found.pvalue <= 1
    assert np.isfinite(found.row_scores).all()
    assert_close(found.feature_shares.sum(), found.pvalue <= 0.05)
    assert case.call(metrics.shift_report, X, X[::-1]).pvalue > 0.5


@hunt(40)
def batches(case):
    """A padded batch gives what its pairs give alone, by the compiled loops or by the array code."""
    X, Y, a, b = case.samples(12)
    X, Y = X.astype(float), Y.astype(float)
    ground = {"metric": case.pick("euclidean", "cityblock")}
    backend = {"backend": case.pick("auto", "numpy")}
    loss, power, parameters = case.pick(
        (metrics.sinkhorn_divergence, 1, {**ground, **backend, "reg": case.between(0.003, 3), "tol": 1e-8}),
        (metrics.wasserstein_distance, 2, {**ground, "p": case.pick(1, 2, 3)}),
        (metrics.sliced_wasserstein_distance, 2, {**backend, "p": case.pick(1, 2)}),
        (metrics.gaussian_distance, 2, backend),
        (metrics.energy_distance, 1, {**ground, **backend, "squared": True}),
    )
    points = np.stack([np.vstack([X, Y[:1]]), np.vstack([Y[:1], X])])
    found = case.call(loss, points, Y, np.array([[*a, 0], [0, *a]]), b, **parameters)
    parameters.pop("backend", None)
    alone = case.call(loss, X, Y, a, b, **parameters)
    size = distances(X, Y).max() + distances(X, X).max() + distances(Y, Y).max()
    size = size + 1e7 * rounding(X, Y) if distances(X, Y).any() else size or 1.0
    assert_close((found / size) ** power, (alone / size) ** power, atol=1e-6)
