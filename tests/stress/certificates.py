"""Proofs that an answer is right, at any scale. None relies on what skot says of its own accuracy."""

import numpy as np
from scipy.special import kl_div

import skot
from tests.problems import dense

# The share of the mass that rounding may misplace, at the price of the largest cost.
SLIVER = 1e-12


def assert_close(found, expected, rtol=1e-6, atol=0.0):
    found, expected = np.asarray(found, np.float64), np.asarray(expected, np.float64)
    gap = np.where(found == expected, 0, np.abs(found - expected))
    assert np.all(gap <= rtol * np.abs(expected).max() + atol), f"{found} is not {expected}"


def real(weights):
    """Return the weights without those that count as 0."""
    return np.where(weights > 1e-15 * weights.sum(), weights, 0)


def largest(C):
    return np.abs(C[np.isfinite(C)]).max(initial=0)


def plan_of(transport):
    """Return it in float64, whatever the cost's dtype."""
    return np.asarray(transport.apply(np.eye(len(transport.g))))


def tolerance(transport):
    return 1.01e-4 if dense(transport.plan()).dtype == np.float32 else 1.01e-6


def assert_marginals(P, a, b, tol):
    assert P.min() >= 0
    error = np.abs(P.sum(axis=1) - a).sum() + np.abs(P.sum(axis=0) - b).sum()
    assert error <= tol * a.sum(), f"The marginals are off by {error / a.sum()}"


def assert_cost(cost, P, C, atol=0.0):
    used = P > 0
    assert np.isfinite(C[used]).all(), "A forbidden pair is used"
    assert_close(
        cost, P[used] @ C[used], 0, atol + 1e-6 * P[used] @ np.abs(C[used]) + SLIVER * P.sum() * largest(C)
    )


def assert_no_gap(P, slack, C):
    """By duality, no plan with the same marginals saves more than this regret."""
    used = P > 0
    regret = P[used] @ np.abs(slack[used]) + P.sum() * max(-slack.min(), 0)
    assert regret <= 1e-6 * P[used] @ np.abs(C[used]) + SLIVER * P.sum() * largest(C), f"Regret {regret}"


def assert_optimal(transport, C, a, b, tau=None, mass=None):
    """Check the optimality conditions of `solve`, and the cost and value that it reports."""
    P, f, g, epsilon, tol = (
        plan_of(transport),
        transport.f,
        transport.g,
        transport.epsilon,
        tolerance(transport),
    )
    taus = np.broadcast_to(np.inf if tau is None else tau, 2)
    a, b = (one if penalty < np.inf else real(one) for one, penalty in zip((a, b), taus, strict=True))
    moved, slack = P.sum(), C - f[:, None] - g
    assert transport.converged
    assert np.isfinite(np.r_[f, g]).all()
    assert P.min() >= 0
    assert_cost(transport.cost, P, C, tol * moved * largest(C) if epsilon else 0)
    value, size = transport.cost, abs(transport.cost) + moved * largest(C)
    if epsilon:
        logs = np.log(a)[:, None] + np.log(b) - slack / epsilon
        assert np.abs(P - np.exp(logs)).sum() <= 10 * tol * moved, "The plan is not that of the potentials"
        used = P > 0
        entropy = P[used] @ (np.log(P) - np.log(a)[:, None] - np.log(b))[used] - moved + a.sum() * b.sum()
        value, size = value + epsilon * entropy, size + epsilon * (moved + abs(entropy))
    else:
        assert_no_gap(
            P, np.where(np.outer(a > 0, b > 0), slack, np.inf), C if tau is None else np.abs(C) + min(taus)
        )
    error = 0 if mass is None else abs(moved - mass * min(a.sum(), b.sum()))
    for axis, weights, potential, penalty in zip((1, 0), (a, b), (f, g), taus, strict=True):
        sums, has_partner = P.sum(axis=axis), (np.isfinite(C) & np.outer(a > 0, b > 0)).any(axis=axis)
        if mass is not None:
            error += np.maximum(sums - weights, 0).sum()
            # Only the dearest points may keep some of their mass.
            room = (weights - sums)[has_partner] @ (potential[has_partner].max() - potential[has_partner])
            assert room <= 10 * tol * (largest(C) + epsilon) * max(a.sum(), b.sum()), "Cheaper mass stayed"
        elif penalty < np.inf:
            error += np.abs(
                sums - np.where(has_partner, np.exp(np.log(weights) - potential / penalty), 0)
            ).sum()
            value += (
                penalty
                * kl_div(sums / weights.sum(), weights / weights.sum())[sums == 0].sum()
                * weights.sum()
            )
            p, q = sums[sums > 0], weights[sums > 0]
            value += penalty * np.sum(p * (np.log(p) - np.log(q)) - p + q)
            # Mass within tol that lands on a faint weight is priced by that point's potential.
            size += penalty * (moved + weights.sum()) + moved * np.abs(potential[sums > 0]).max()
        else:
            error += np.abs(sums - weights).sum()
    assert error <= 2 * tol * moved, f"The marginals are off by {error / moved}"
    assert_close(transport.value, value, 10 * tol, 10 * tol * size)


def cost_bounds(C, a, b):
    """Bracket the exact cost for weights that sum to 1. skot's plan and duals are checked, not trusted."""
    a, b = real(a), real(b)
    margin = SLIVER * largest(C)
    C, a, b = C[a > 0][:, b > 0], a[a > 0], b[b > 0]
    found = skot.solve(C, a, b)
    P = plan_of(found)
    assert_marginals(P, a, b, 1e-12)
    return a @ (C - found.g).min(axis=1) + b @ found.g - margin, np.sum(P * C) + margin


def assert_within(found, low, high, rtol=1e-6):
    assert low - rtol * abs(low) <= found <= high + rtol * abs(high), f"{found} is not from {low} to {high}"
