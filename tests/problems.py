"""Awkward test data, and answers that owe nothing to skot."""

import numpy as np
from scipy import sparse
from scipy.linalg import sqrtm
from scipy.optimize import linprog
from scipy.spatial.distance import cdist
from scipy.special import kl_div


def awkward(seed, n=23, m=17, d=3):
    """Return X, Y, a, b: far from the origin, with uneven and zero weights, a duplicate and an outlier."""
    rng = np.random.default_rng(seed)
    X, Y = rng.normal(size=(n, d)), 1 + 1.5 * rng.normal(size=(m, d))
    X[1], Y[-1] = X[0], 6 * Y[-1]
    a, b = rng.uniform(0.1, 1, n), rng.uniform(0.1, 1, m)
    a[2] = b[3] = 0
    return X + 1000, Y + 1000, a / a.sum(), b / b.sum()


def squared(X, Y):
    return cdist(X, Y, "sqeuclidean")


def dense(plan):
    return plan.toarray() if sparse.issparse(plan) else plan


def linear_program(C, a, b, moved=None):
    """Return the optimal cost by HiGHS, or None if no plan is feasible."""
    rows, columns = np.nonzero(np.isfinite(C))
    arcs = np.arange(len(rows))
    sums = sparse.coo_array(
        (np.ones(2 * len(arcs)), (np.r_[rows, len(a) + columns], np.r_[arcs, arcs])),
        shape=(len(a) + len(b), len(arcs)),
    )
    if moved is None:
        return linprog(C[rows, columns], A_eq=sums, b_eq=np.r_[a, b]).fun
    return linprog(
        C[rows, columns], A_ub=sums, b_ub=np.r_[a, b], A_eq=np.ones((1, len(arcs))), b_eq=[moved]
    ).fun


def assert_optimal(transport, C, a, b, *, tau=np.inf, moved=None, tol=1e-6):
    """Check the optimality conditions, which prove a solution right, and all that the result reports."""
    P, f, g, epsilon = dense(transport.plan()), transport.f, transport.g, transport.epsilon
    mass, used = P.sum(), P > 0
    scale = np.abs(C[np.isfinite(C)]).max() + epsilon + 1e-300
    assert transport.converged
    assert np.isfinite(np.r_[f, g]).all()
    assert P.min() >= 0
    slack = C - f[:, None] - g
    value = cost = P[used] @ C[used]
    if epsilon == 0:
        assert slack.min() >= -1e-10 * scale
        assert np.abs(slack[used]).max() <= 1e-10 * scale
    else:
        assert np.abs(P - np.outer(a, b) * np.exp(-slack / epsilon)).sum() <= 1e-7 * mass
        value += epsilon * kl_div(P, np.outer(a, b)).sum()
    error = 0 if moved is None else abs(mass - moved)
    sides = zip(
        (P.sum(axis=1), P.sum(axis=0)),
        transport.marginals,
        (a, b),
        (f, g),
        np.broadcast_to(tau, 2),
        strict=True,
    )
    for sums, reported, weights, potential, penalty in sides:
        np.testing.assert_allclose(reported, sums, atol=1e-8 * mass)
        if moved is not None:
            error += np.maximum(sums - weights, 0).sum()
            assert (weights - sums) @ (potential[weights > 0].max() - potential) <= 10 * tol * scale * mass
        else:
            error += np.abs(sums - weights * np.exp(-potential * (weights > 0) / penalty)).sum()
            value += penalty * kl_div(sums, weights).sum() if penalty < np.inf else 0
    assert error <= tol * mass
    assert abs(transport.cost - cost) <= 1e-9 * scale * mass
    assert abs(transport.value - value) <= tol * (scale * mass + abs(value))


def histograms(seed, n=9, n_bins=14, d=2):
    """Return unnormalised rows with empty bins, a duplicate and a spike, and bins far from the origin."""
    rng = np.random.default_rng(seed)
    rows = rng.uniform(0.1, 5, (n, n_bins)) * (rng.uniform(size=(n, n_bins)) < 0.6)
    rows[:, 0] += rows.sum(axis=1) == 0
    rows[1], rows[2] = rows[0], np.eye(n_bins)[3]
    return rows, 1000 + rng.normal(size=(n_bins, d))


def clouds(seed, n=7, d=2):
    """Return clouds of unequal sizes, far from the origin, with a duplicate."""
    rng = np.random.default_rng(seed)
    found = [
        1000 + rng.normal(size=d) + rng.uniform(0.5, 2) * rng.normal(size=(5 + k, d)) for k in range(n - 1)
    ]
    return [*found, found[0].copy()]


def wasserstein(X, Y, a=None, b=None, p=2, metric="euclidean"):
    a, b = (np.ones(len(points)) if w is None else np.asarray(w) for points, w in ((X, a), (Y, b)))
    costs = cdist(np.reshape(X, (len(a), -1)), np.reshape(Y, (len(b), -1)), metric) ** p
    return max(linear_program(costs, a / a.sum(), b / b.sum()), 0) ** (1 / p)


def entropic_gaussians(A, B, shift, epsilon):
    """Return the value and the map's matrix from N(0, A) to N(shift, B) (Janati et al., 2020, Theorem 1)."""
    identity, root = np.eye(len(A)), sqrtm(A)
    D = sqrtm(4 * root @ B @ root + epsilon**2 / 4 * identity)
    entropy = len(A) * (1 - np.log(epsilon)) + np.linalg.slogdet(D + epsilon / 2 * identity)[1]
    slopes = np.linalg.inv(root) @ (D / 2 - epsilon / 4 * identity) @ np.linalg.inv(root)
    return shift @ shift + np.trace(A + B - D) + epsilon / 2 * entropy, slopes
