"""Hunts for the functions that solve a problem."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

import skot
from skot.geometry import Grid, HeatKernel, PointCloud
from tests.stress.cases import NoAnswerError, hunt
from tests.stress.certificates import (
    SLIVER,
    assert_close,
    assert_cost,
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


def problem(case, *sizes, **kinds):
    cost, C = case.cost(*sizes, **kinds)
    total = case.total()
    return cost, C, total * case.weights(len(C)), total * case.weights(C.shape[1])


def typical(C):
    sizes = np.abs(C[np.isfinite(C) & (C != 0)])
    return float(np.median(sizes)) if len(sizes) else 1.0


def solved(case, solve, cost, C, a, b, **params):
    """Only a problem that is infeasible may be refused as such."""
    try:
        return case.call(solve, cost, a, b, **params)
    except NoAnswerError as error:
        if "No feasible plan" in error.args[1] and not {"tau", "mass"} & params.keys():
            forbidden = 1.0 * np.isinf(C)
            assert cost_bounds(forbidden, a / a.sum(), b / b.sum())[1] > 1e-7, "It is feasible"
        raise


def relaxation(case, C):
    tau = typical(C) * case.between(0.03, 100)
    return case.pick(
        {"mass": case.pick(0.1, 0.5, 0.75, 1)}, {"tau": case.pick(tau, (tau, np.inf), (np.inf, tau))}
    )


@hunt(100)
def exact(case):
    cost, C, a, b = problem(case, takes_heat=True)
    assert_optimal(
        solved(case, skot.solve, cost, C, a, b, solver=case.pick("auto", "auto", "simplex")), C, a, b
    )


@hunt(60)
def entropic(case):
    cost, C, a, b = problem(case)
    params = {"reg": case.between(1e-4, 10), "solver": case.pick("auto", "auto", "log")}
    params["backend"] = case.pick("auto", "auto", "auto", "numpy")
    assert_optimal(solved(case, skot.solve, cost, C, a, b, **params), C, a, b)


@hunt(60)
def relaxed(case):
    cost, C, a, b = problem(case)
    b, params = b * case.pick(1, case.between(0.1, 10)), relaxation(case, C)
    found = solved(case, skot.solve, cost, C, a, b, reg=case.pick(0, case.between(1e-3, 10)), **params)
    assert_optimal(found, C, a, b, **params)


@hunt(0.5)
def large(case):
    """Past the sizes at which solvers coarsen, guess and keep shortlists."""
    cost, C, a, b = problem(case, 900, case.pick(1, 210, 420))
    params = case.pick({}, {}, {"mass": 0.7})
    found = solved(case, skot.solve, cost, C, a, b, reg=case.pick(0, case.between(3e-3, 1)), **params)
    assert_optimal(found, C, a, b, **params)


@hunt(6)
def other_solvers(case):
    cost, C, a, b = problem(case, 10)
    solver = case.pick(
        "auction",
        "dual_ascent",
        "proximal",
        "sinkhorn",
        "sag",
        "asgd",
        "greenkhorn",
        "greedy_stochastic",
        "online",
    )
    is_exact = solver in ("auction", "dual_ascent", "proximal")
    found = solved(
        case, skot.solve, cost, C, a, b, solver=solver, reg=0 if is_exact else case.between(0.05, 3)
    )
    assert_optimal(found, C, a, b)


@hunt(4)
def heat(case):
    """Its kernel only stands for the paths, so only the marginals can be checked."""
    n, total = case.size(least=2), case.total()
    a, b = total * case.weights(n), total * case.weights(n)
    found = case.call(skot.solve, HeatKernel(case.edge_lengths(n)), a, b, reg=case.between(0.05, 3))
    assert_marginals(found.plan(), a, b, 2e-6)


@hunt(8)
def bounds_and_warm_starts(case):
    cost, C, a, b = problem(case, may_forbid=False)
    rough = case.call(skot.solve, cost, a, b, reg=case.between(0.01, 3))
    (low, high), exact_cost = case.call(rough.bounds), np.array(cost_bounds(C, a / a.sum(), b / b.sum()))
    margin = 1e-9 * (largest(C) + rough.epsilon)
    assert low / a.sum() - margin <= exact_cost[1]
    assert high / a.sum() + margin >= exact_cost[0]
    assert_optimal(case.call(skot.solve, cost, a, b, reg=case.pick(0, 0.05), init=rough), C, a, b)


@hunt(5)
def batch(case):
    cost, C, a, b = problem(case, may_forbid=False)
    targets = np.array([b, *(a.sum() * case.weights(len(b)) for _ in range(4))])
    found = case.call(skot.solve_batch, cost, a, targets, reg=case.pick(0, case.between(0.01, 3)))
    for one, target in zip(found, targets, strict=True):
        assert_optimal(one, C, a, target)


@hunt(20)
def epsilon_ignores_order_and_scale(case):
    X, Y, a, b = case.samples()
    metric, factor, order = (
        case.pick("sqeuclidean", "cityblock"),
        2.0 ** case.pick(-20, 7),
        case.rng.permutation(len(X)),
    )
    first = case.call(skot.solve, PointCloud(X, Y, metric), a, b, reg=1)
    C = factor * distances(X[order], Y, metric)
    if C[real(a[order]) > 0][:, real(b) > 0].any():
        # Far from the origin, or beside a sliver, a spread can be mostly rounding.
        found = case.call(skot.solve, C, a[order], b, reg=1).epsilon
        if min(found, factor * first.epsilon) > 1e-6 * largest(C):
            assert_close(found, factor * first.epsilon, 1e-4)


@hunt(20)
def quadratic(case):
    cost, C, a, b = problem(case, takes_heat=True)
    found = solved(case, skot.solve_quadratic, cost, C, a, b, reg=case.between(1e-3, 100))
    P, R, tol = plan_of(found), np.outer(real(a), real(b) / b.sum()), tolerance(found)
    assert_marginals(P, a, b, tol)
    assert_cost(found.cost, P, C)
    ratios = np.where(R > 0, np.maximum(1 + (found.f[:, None] + found.g - C) / found.epsilon, 0), 0)
    assert np.abs(P - R * ratios).sum() <= 10 * tol * a.sum(), "The plan is not that of the potentials"
    penalty = found.epsilon / 2 * np.sum(np.where(R > 0, R * (P / R - 1) ** 2, 0))
    assert_close(found.value, found.cost + penalty, 1e-5, 1e-5 * (abs(found.cost) + found.epsilon * a.sum()))


@hunt(15)
def capacitated(case):
    """The independent plan always fits."""
    cost, C, a, b = problem(case, 12, may_forbid=False, takes_heat=True)
    caps, reg = case.pick(1, 1.5, 3, np.inf) * np.outer(a / a.sum(), b), case.pick(0, case.between(0.01, 3))
    caps = np.nan_to_num(caps, nan=0, posinf=np.inf)
    with case.never_refused():
        found = case.call(skot.solve_capacitated, cost, a, b, capacity=caps, reg=reg)
    P, slack, tol = plan_of(found), C - found.f[:, None] - found.g, tolerance(found)
    assert_marginals(P, a, b, tol)
    assert_cost(found.cost, P, C)
    assert (caps * (1 + 1e-9) >= P).all()
    if reg:
        free = np.exp(np.log(real(a))[:, None] + np.log(real(b)) - slack / found.epsilon)
        assert np.abs(P - np.minimum(free, caps)).sum() <= 10 * tol * a.sum()
    else:
        room = np.minimum(caps, np.minimum.outer(a, b)) - P
        regret = np.sum(P * np.maximum(slack, 0) - room * np.minimum(slack, 0))
        assert regret <= 1e-6 * np.sum(P * np.abs(C)) + 1e-8 * a.sum() * largest(C), f"Regret {regret}"


@hunt(8)
def martingale(case):
    """Each source is spread evenly to two targets, so a martingale exists, and bounds the cost."""
    X, _, a, _ = case.samples(8)
    steps = case.scale * case.rng.normal(size=X.shape) * case.pick(1, 1, 0)
    Y, b = np.vstack([X - steps, X + steps]).astype(X.dtype), np.tile(a, 2) / 2
    reg = case.pick(0, case.between(0.05, 3))
    found = case.call(skot.solve_martingale, X, Y, a, b, reg=reg)
    P, C, tol = plan_of(found), distances(X, Y), 2 * tolerance(found)
    assert_marginals(P, a, b, tol)
    assert_cost(found.cost, P, C)
    x, y = X - b @ Y, Y - b @ Y
    rounding = 10 * np.finfo(X.dtype).eps * np.abs(Y).max() * X.shape[1]
    assert (
        np.abs(P @ y - P.sum(axis=1)[:, None] * x).sum()
        <= 10 * tol * np.sqrt(b @ np.sum(y**2, axis=1)) + rounding
    )
    if not reg:
        assert found.cost <= 1.001 * a @ np.linalg.norm(steps, axis=1) + 10 * tol * largest(C) + rounding


@hunt(10)
def low_rank(case):
    cost, C, a, b = problem(case, may_forbid=False, takes_heat=True)
    found = case.call(skot.solve_low_rank, cost, a, b, rank=case.size(5))
    P = found.Q / found.hub_masses @ found.R.T
    assert_marginals(P, a, b, 1e-6)
    assert_close(found.cost, np.sum(P * C), 1e-6, 1e-9 * a.sum() * largest(C))
    assert found.cost <= a @ C @ (b / b.sum()) + 0.01 * a.sum() * largest(C)


@hunt(10)
def multimarginal(case):
    sizes = [case.size(5) for _ in range(3)]
    clouds, total = case.clouds(*sizes), case.total() ** 0.5
    masses, reg = [total * case.weights(n) for n in sizes], case.pick(0, case.between(0.03, 3))
    pairs = [(0, 1), (1, 2), (0, 2)][: case.pick(2, 3)]
    costs = {(s, t): distances(clouds[s], clouds[t], "sqeuclidean") for s, t in pairs}
    C = sum(np.expand_dims(one, 3 - s - t) for (s, t), one in costs.items())
    given = case.pick(costs, C)
    found, is_chain = (
        case.call(skot.solve_multimarginal, given, masses, reg=reg),
        given is costs and len(pairs) == 2,
    )
    slack = C - sum(np.ix_(*found.potentials))
    if is_chain:  # Given the middle, the ends are independent.
        onward = np.nan_to_num(found.plan(1, 2) / found.plan(1, 2).sum(axis=1, keepdims=True))
        P = found.plan(0, 1)[:, :, None] * onward
    else:
        P = found.plan()
    for axis, side in enumerate(masses):
        assert np.abs(np.moveaxis(P, axis, 0).sum(axis=(1, 2)) - side).sum() <= 2e-6 * total
    assert_close(
        found.cost, np.sum(P * C), 1e-5, 1e-5 * total * largest(C) * bool(reg) + SLIVER * total * largest(C)
    )
    logs = sum(np.ix_(*(np.log(real(side)) for side in masses)))
    if reg:
        assert np.abs(P - np.exp(logs - slack / found.epsilon)).sum() <= 1e-5 * total
    else:
        assert_no_gap(P, np.where(logs > -np.inf, slack, np.inf), C)


@hunt(15)
def gromov(case):
    X, Y, a, b = case.samples(10)
    metric, total = case.pick("euclidean", "sqeuclidean"), case.total() ** 0.25
    D1, D2, a, b = distances(X, X, metric), distances(Y, Y, metric), total * a, total * b
    given = case.pick((D1, D2), (PointCloud(X, X, metric), PointCloud(Y, Y, metric)))
    params = case.pick(
        {}, {}, {}, {"mass": 0.6}, {"semi_relaxed": True}, {"tau": total * (D1.max() + D2.max() or 1.0) ** 2}
    )
    reg = case.pick(0, 0, case.between(1e-3, 1))
    found = case.call(skot.solve_gromov, *given, a, b, reg=reg, n_init=case.pick(1, 1, 3), **params)
    P, unit = plan_of(found), max(D1.max(), D2.max()) or 1.0
    if "mass" in params:
        assert_close(P.sum(), 0.6 * total, 1e-5)
        assert np.maximum(np.r_[P.sum(axis=1) - a, P.sum(axis=0) - b], 0).sum() <= 1e-5 * total
    elif "tau" not in params:
        assert_marginals(P, a, P.sum(axis=0) if params else b, 2e-6)
    slopes = np.einsum("ijkl,kl->ij", ((D1[:, None, :, None] - D2[None, :, None, :]) / unit) ** 2, P / total)
    cost = np.sum(slopes * P / total)
    assert_close(found.cost / total**2 / unit / unit, cost, 1e-5, 1e-11)
    assert found.lower_bound <= found.cost * (1 + 1e-5) + 1e-5 * (total * unit) ** 2
    if not (reg or params):  # At a local optimum, the linear problem that the gradient poses is solved.
        assert cost <= cost_bounds(slopes, a / total, b / total)[1] + 1e-2 * cost + 1e-7


@hunt(20)
def graph(case):
    lengths, total = case.edge_lengths(n := case.size()), case.total()
    a, b, price = case.weights(n), case.weights(n), case.pick(None, case.scale * case.between(0.1, 10))
    found = case.call(
        skot.solve_graph,
        case.pick(lengths, sparse.csr_array(lengths)),
        total * a,
        total * b,
        creation_cost=price,
    )
    paths = shortest_path(sparse.csr_array(lengths))
    assert_within(
        found.cost / total, *cost_bounds(paths if price is None else np.minimum(paths, 2 * price), a, b)
    )


@hunt(3)
def beckmann(case):
    """The field's norm lies between the cityblock cost and that over the root of the number of axes."""
    shape, total = case.grid_shape(), case.total()
    nodes = case.scale * np.indices(shape).reshape(len(shape), -1).T
    a, b = case.weights(len(nodes)), case.weights(len(nodes))
    found = case.call(skot.solve_beckmann, Grid(shape, case.scale), total * a, total * b)
    low, high = cost_bounds(distances(nodes, nodes, "cityblock"), a, b)
    assert_within(found.cost / total, low / len(shape) ** 0.5, high, 1e-5)


@hunt(0.5)
def dynamic(case):
    n, total = case.size(12, 2), case.total()
    a, b = (0.7 * case.weights(n) + 0.3 / n for _ in range(2))
    found = case.call(skot.solve_dynamic, total * a, total * b, spacing=case.scale, n_steps=4, tol=0.01)
    tidy = case.call(skot.solve_dynamic, a, b, n_steps=4, tol=0.01)
    assert_close(found.masses.sum(axis=1), total, 0.02)
    assert_close(found.cost / total / case.scale**2, tidy.cost, 0.02, 1e-9)


@hunt(1)
def gradient_flow(case):
    masses, total, time = case.weights(case.size(12)), case.total(), case.between(0.1, 10)
    found = case.call(skot.gradient_flow, total * masses, time * case.scale**2, spacing=case.scale, n_steps=2)
    assert_close(found.sum(axis=1), total, 1e-5)
    assert_close(found / total, case.call(skot.gradient_flow, masses, time, n_steps=2), 1e-3)


@hunt(2)
def particles(case):
    """The divergence draws the mean straight to the target's."""
    X, Y = case.clouds(case.size(8), case.size(8))
    found = case.call(skot.particle_flow, X, 1, n_steps=2, X_target=Y, reg=0.1)
    start, goal = X.mean(axis=0, dtype=float), Y.mean(axis=0, dtype=float)
    assert_close(found[-1].mean(axis=0), goal + (start - goal) / 4, 0, 1e-4 * np.abs(np.r_[X, Y]).max())


@hunt(3)
def operator(case):
    count, n, m = case.size(6), case.size(4), case.size(4)
    kraus = case.clouds(count * n, width=m)[0].reshape(count, n, m)
    L, R = case.call(skot.scale_operator, kraus, max_iter=500)
    M = L @ kraus.astype(float) @ R.T
    assert_close(np.sum(M @ M.mT, axis=0), np.eye(n) / n, 1e-3)
    assert_close(np.sum(M.mT @ M, axis=0), np.eye(m) / m, 1e-3)


@hunt(0.5)
def matrix_fields(case):
    n, total = case.size(5), case.total()
    A, B = (case.weights(n)[:, None, None] * (root @ root.mT) for root in case.rng.normal(size=(2, n, 2, 2)))
    points = case.rng.normal(size=(n, 2))
    found = case.call(
        skot.interpolate_matrix_fields, total * A, total * B, 0.5, support=case.scale * points, reg=0.1
    )
    tidy = case.call(skot.interpolate_matrix_fields, A, B, 0.5, support=points, reg=0.1)
    assert_close(found.sum(axis=0) / total, tidy.sum(axis=0), 1e-2)


@hunt(10)
def interpolation(case):
    """Along a geodesic, the distance from each end grows evenly."""
    X, Y, a, b = case.samples(10)
    (middle,) = case.call(skot.displacement_interpolation, X, Y, a, b, times=[0.5])
    high = cost_bounds(distances(X, Y, "sqeuclidean"), a, b)[1]
    rounding = 4 * np.finfo(X.dtype).eps * np.abs(np.r_[X, Y]).max() * X.shape[1]
    for points, weights in ((X, a), (Y, b)):
        half = cost_bounds(
            distances(points, middle.points, "sqeuclidean"),
            weights,
            middle.weights / middle.weights.sum(dtype=float),
        )
        assert max(half[0], 0) ** 0.5 <= (
            1 + 1e-5
        ) * high**0.5 / 2 + rounding + 1e-3 * case.is_single * np.ptp(np.r_[X, Y].astype(float))


@hunt(10)
def gaussian_barycenter(case):
    """Covariances that commute have the mean of their roots as the barycenter's."""
    count, width = case.size(5), case.size(4)
    roots = (
        case.scale * np.exp(case.rng.normal(size=(count, width))) * (case.rng.random((count, width)) < 0.9)
    )
    axes, weights = np.linalg.qr(case.rng.normal(size=(width, width)))[0], case.weights(count)
    covariances = np.array([axes * root**2 @ axes.T for root in roots])
    mean, covariance = case.call(skot.gaussian_barycenter, roots, covariances, weights)
    assert_close(mean, weights @ roots, 1e-9, SLIVER * roots.max())
    assert_close(covariance, axes * (weights @ roots) ** 2 @ axes.T, 1e-3, 1e-7 * roots.max() ** 2)
