"""Hunts for relaxed problems, for those between two spaces, and for territories."""

import numpy as np
from scipy.special import kl_div

import skot
from skot.geometry import PointCloud
from tests.problems import dense
from tests.stress.cases import hunt
from tests.stress.certificates import (
    assert_close,
    assert_marginals,
    assert_no_gap,
    assert_optimal,
    assert_within,
    cost_bounds,
    largest,
    plan_of,
    real,
    tolerance,
)
from tests.stress.draws import distances
from tests.stress.solvers import problem, typical


@hunt(25)
def l2_marginals(case):
    cost, C, a, b = problem(case)
    b, tau = b * case.pick(1, case.between(0.1, 10)), typical(C) / a.mean() * case.between(0.1, 100)
    taus = case.pick((tau, tau), (tau, 3 * tau), (tau, np.inf), (np.inf, tau))
    reg = case.pick(0, 0, case.between(1e-2, 10))
    found = case.call(skot.solve, cost, a, b, tau=taus, marginal_penalty="l2", reg=reg)
    a, b = (one if penalty < np.inf else real(one) for one, penalty in zip((a, b), taus, strict=True))
    P, slack, slip = plan_of(found), C - found.f[:, None] - found.g, 0.0
    mass = max(P.sum(), min(a.sum(), b.sum()))
    if reg:
        slip = np.abs(P - np.exp(np.log(a)[:, None] + np.log(b) - slack / found.epsilon)).sum() / 5
    else:
        is_open = np.outer((a > 0) | (taus[0] < np.inf), (b > 0) | (taus[1] < np.inf))
        assert_no_gap(P, np.where(is_open, slack, np.inf), np.abs(C) + min(taus) * mass)
        assert slack[is_open].min() >= -1e-9 * (largest(C) + min(taus) * mass)
    for gap, potential, penalty in zip((a - P.sum(1), b - P.sum(0)), (found.f, found.g), taus, strict=True):
        slip += np.abs(gap - potential / penalty).sum()
    assert slip <= 2 * tolerance(found) * mass


@hunt(3)
def own_penalty(case):
    cost, C, a, b = problem(case, 8, may_forbid=False)
    total, weight = a.sum(), typical(C) * case.between(0.1, 30)
    found = case.call(
        skot.solve,
        cost,
        a,
        b,
        penalty=lambda P: (total * weight * np.sum((P / total) ** 2), 2 * weight * (P / total)),
    )
    P = plan_of(found) / total
    assert found.converged
    assert_marginals(P, a / total, b / total, tolerance(found))
    slopes = C + 2 * weight * P
    assert np.sum(P * slopes) <= cost_bounds(slopes, a / total, b / total)[1] + 5 * tolerance(
        found
    ) * largest(slopes)


@hunt(8)
def weak(case):
    X, Y, a, b = case.samples(50)
    total = case.total()
    found = case.call(skot.solve_weak, X, Y, total * a, total * b)
    P, a, b = plan_of(found) / total, real(a), real(b)
    assert_marginals(P, a, b, tolerance(found))
    x, y = ((one - w @ one.astype(float)) / case.scale for one, w in ((X, a), (Y, b)))
    residuals = (x - P @ y / np.where(a > 0, a, 1)[:, None]) * (a > 0)[:, None]
    cost, variance = a @ np.sum(residuals**2, axis=1), a @ np.sum(x**2, axis=1) + b @ np.sum(y**2, axis=1)
    shift = (a @ X.astype(float) - b @ Y.astype(float)) / case.scale
    slack = 10 * tolerance(found) * variance + 1e-14 * (np.abs(np.r_[X, Y]).max() / case.scale) ** 2
    assert_close(found.cost / total / case.scale**2, cost + shift @ shift, 1e-5, slack)
    slopes = -2 * residuals @ y.T
    assert min(np.sum(P * slopes) - cost_bounds(slopes, a, b)[1], cost) <= slack


@hunt(3)
def unmixing(case):
    cost, C, a, _ = problem(case, 12, may_forbid=False)
    atoms = np.array([case.weights(C.shape[1]) for _ in range(case.size(5))])
    found = case.call(skot.solve_unmixing, cost, a, atoms, reg=case.pick(0, 0, case.between(0.01, 3)))
    assert_optimal(found, C, a, a.sum() * found.weights @ atoms)
    assert_close(found.weights.sum(), 1)
    for weights in [] if found.epsilon else [*np.eye(len(atoms)), case.weights(len(atoms))]:
        highest = cost_bounds(C, a / a.sum(), weights @ atoms)[1]
        assert found.cost / a.sum() <= highest + 3 * tolerance(found) * largest(C)


@hunt(8)
def gromov_variants(case):
    X, Y, a, b = case.samples(12)
    loss, metric, total = (
        case.pick("square", "kl"),
        case.pick("euclidean", "sqeuclidean"),
        case.total() ** 0.25,
    )
    D1, D2 = distances(X, X, metric), distances(Y, Y, metric)
    unit = max(D1.max(), D2.max()) or 1.0
    size = unit ** (2 if loss == "square" else 1)
    params = case.pick({}, {}, {"semi_relaxed": True}, {"tau": total * size * case.between(0.03, 30)})
    params |= {"rank": case.size(5)} if loss == "square" or case.chance(0.3) else {"reg": case.pick(0, 0.1)}
    given = case.pick((D1, D2), (PointCloud(X, X, metric), PointCloud(Y, Y, metric)))
    found = case.call(skot.solve_gromov, *given, total * a, total * b, loss=loss, n_init=2, **params)
    P = found.apply(np.eye(len(b))) / total
    if "tau" not in params:
        assert_marginals(P, a, P.sum(axis=0) if "semi_relaxed" in params else b, 2e-6)
    x, y = D1[:, None, :, None] / unit, D2[None, :, None, :] / unit
    losses = (x - y) ** 2 if loss == "square" else kl_div(x, np.maximum(y, 1e-18 * y.max()))
    assert_close(found.cost / total**2 / size, np.einsum("ijkl,ij,kl", losses, P, P), 1e-5, 1e-9)


@hunt(8)
def co_optimal(case):
    (X,), (Y,) = case.clouds(case.size(12)), case.clouds(case.size(12))
    (a, v), (b, w) = (map(case.weights, one.shape) for one in (X, Y))
    losses = ((X[:, None, :, None].astype(float) - Y[None, :, None, :]) / case.scale) ** 2
    tau = case.pick(None, None, typical(losses) * case.scale**2 * case.between(0.3, 30))
    reg = case.pick(0, 0, case.between(0.01, 1))
    found = case.call(
        skot.solve_coot, X, Y, a, b, column_a=v, column_b=w, reg=reg, tau=tau, n_init=case.size(4)
    )
    P, Q = dense(found.row_plan), dense(found.column_plan)
    by_row = np.einsum("ijkl,kl", losses, Q)
    slack = 1e-11 * losses.max()
    assert_close(found.cost / case.scale**2, np.sum(P * by_row), 1e-5, slack)
    if tau is None:
        assert_marginals(P, a, b, 2e-6)
        assert_marginals(Q, v, w, 2e-6)
    if not (tau or reg):
        assert np.sum(P * by_row) <= cost_bounds(by_row, a, b)[1] * (1 + 1e-6) + slack


@hunt(8)
def territories(case):
    X, _, weights, _ = case.samples(30, 2, width=2)
    metric = case.pick("sqeuclidean", "euclidean", "cityblock", "haversine")
    X = np.tanh(X / case.scale).astype(float) if metric == "haversine" else X
    weights = case.pick(np.ones(len(X)), case.total() * weights)
    k = case.size(min(len(X), 4))
    lower, upper = weights.sum() / k * np.array([case.pick(0, 0.3, 0.8), case.pick(1.3, 2, 9)])
    model = skot.BalancedKMeans(k, min_size=lower, max_size=upper, metric=metric)
    case.call(model.fit, X, sample_weight=weights)
    sizes = np.bincount(model.labels_, weights, k)
    assert_close(np.clip(sizes, lower, upper), sizes, 1e-9)
    C, a = PointCloud(X, model.cluster_centers_, metric).matrix(), real(weights) / weights.sum()
    cost = a @ C[np.arange(len(X)), model.labels_]
    assert_close(model.inertia_ / weights.sum(), cost)
    low, high = cost_bounds(C, a, np.bincount(model.labels_, a, k))
    # Packing within tight bounds sends rows out of their cells, at some cost.
    is_packed = np.ptp(weights) > 0 and (model.predict(X) != model.labels_).any()
    assert_within(cost, low, np.inf if is_packed else high)


@hunt(5)
def on_the_sphere(case):
    """A circle gives the exact distance. In general it is symmetric, and 0 from a sample to itself."""
    X, Y, a, b = case.samples(width=case.pick(2, 3, 5))
    X, Y = (np.where(z.any(axis=1, keepdims=True), z / case.scale, 1).astype(float) for z in (X, Y))
    X, Y = (z / np.linalg.norm(z, axis=1, keepdims=True) for z in (X, Y))
    distance, p = skot.metrics.spherical_sliced_wasserstein_distance, case.pick(1, 2, 3)
    found = case.call(distance, X, Y, a, b, p=p)
    assert_close(case.call(distance, Y, X, b, a, p=p) ** p, found**p, 1e-9, 1e-11)
    assert case.call(distance, X, X[::-1], a, a[::-1], p=p) ** p < 1e-11
    if X.shape[1] == 2:
        low, high = cost_bounds((2 * np.arctan2(distances(X, Y), distances(X, -Y))) ** p, a, b)
        assert_within(found**p, low - 1e-11, high + 1e-11)


@hunt(8)
def soft_order(case):
    (values,) = case.clouds(case.size(40))
    values, reg = values.T, case.between(1e-4, 10)
    ordered, ranks = (case.call(one, values, reg).astype(float) for one in (skot.soft_sort, skot.soft_rank))
    hard, n = np.sort(values).astype(float), values.shape[1]
    slack = n * (1e-6 * np.ptp(hard) + 10 * np.finfo(values.dtype).eps * np.abs(hard).max())
    assert np.diff(ordered).min(initial=0) >= -slack
    # Means under a doubly stochastic plan are majorised by the values.
    assert np.cumsum(ordered - hard, axis=1).min() >= -slack
    assert_close(np.sum(ordered - hard, axis=1), 0, 0, slack)
    assert np.diff(np.take_along_axis(ranks, values.argsort(), 1)).min(initial=0) >= -1e-4
    assert_close(ranks.mean(axis=1), (n - 1) / 2, 1e-5)


@hunt(4)
def barycenter_totals(case):
    """It scales with the totals, and equal totals act as normalised rows."""
    n, total = case.size(8, 2), case.total()
    rows = np.array([case.weights(n) for _ in range(3)])
    params = case.pick({}, {"reg": case.between(0.03, 1), "tau": n**2 * case.between(0.1, 10)})
    plain = case.call(skot.WassersteinBarycenter(**params).fit, rows).barycenter_.weights
    model = skot.WassersteinBarycenter(**params, normalize=False)
    assert_close(case.call(model.fit, total * rows).barycenter_.weights / total, plain, 1e-4)
    uneven = rows * case.rng.lognormal(0, 3, (3, 1))
    assert np.isfinite(case.call(model.fit, uneven).barycenter_.weights).all()
