"""Histograms on a graph, each a barycenter of its neighbours (Peyré and Cuturi, 2019, Remark 9.9).

`known` lists the fixed nodes and `samples` their histograms. Every free node has a path to one of them.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from skot._memory import require_room
from skot._progress import counting, steps
from skot._scaling import NEGLIGIBLE_FLOW
from skot._typing import Array
from skot.backends.jobs import bounded_slices
from skot.numerics.fixed_point import Round, iterate_annealed
from skot.numerics.linear_systems import factorise
from skot.numerics.stopping import Budget
from skot.solvers.barycenter.kernel import BinCosts, LogKernel

_ENTRY_BYTES = 500  # with Anderson's history


def propagate_on_line(weights: Any, known: Array, samples: Array, bins: Array) -> Array:
    """Each quantile is harmonic (Solomon et al., 2014)."""
    free = np.setdiff1d(np.arange(weights.shape[0]), known)
    order = np.argsort(bins)
    laplacian = sparse.diags_array(weights.sum(axis=1)) - weights
    factor = factorise(laplacian[free][:, free])
    boundary = weights[free][:, known]
    sums = np.cumsum(samples[:, order], axis=1)
    values = bins[order]
    levels = np.unique(np.append(sums, 0))
    shares = np.diff(levels)
    middles = (levels[:-1] + shares / 2)[shares > NEGLIGIBLE_FLOW]
    shares = shares[shares > NEGLIGIBLE_FLOW]
    found = np.zeros((len(free), len(bins)))
    runs = bounded_slices(len(shares), weights.shape[0])
    for run in steps(runs, "quantiles", len(runs)):
        quantiles = values[[np.searchsorted(row[:-1], middles[run]) for row in sums]]
        found += split_between_bins(factor.solve(boundary @ quantiles), shares[run], bins)
    return found / found.sum(axis=1, keepdims=True)


def split_between_bins(points: Array, weights: Array, bins: Array) -> Array:
    """Make a histogram of each row of points on a line. Each is split between two bins, keeping its mean."""
    order = np.argsort(bins)
    size = len(points) * len(bins)
    fractions, below = np.modf(np.interp(points, bins[order], np.arange(len(bins))))
    sides = order[np.minimum([below, below + 1], len(bins) - 1).astype(np.int64)]
    places = sides + len(bins) * np.arange(len(points))[:, None]
    shares = np.ravel([1 - fractions, fractions] * weights)
    return np.bincount(places.ravel(), shares, size).reshape(len(points), -1)


class _Network:
    """Edge e holds `log u` at its tail, and its plan is `diag(u[e]) K diag(u[opposite[e]])`."""

    def __init__(self, weights: Any, known: Array, samples: Array, costs: BinCosts) -> None:
        n = weights.shape[0]
        entries = sparse.coo_array(weights)
        self.is_free = ~np.isin(np.arange(n), known)
        kept = self.is_free[entries.row] | self.is_free[entries.col]
        self.tails, heads, self.weights = entries.row[kept], entries.col[kept], entries.data[kept]
        self.weights = self.weights / self.weights.sum()
        self.opposite = np.empty(len(heads), np.int64)
        self.opposite[np.lexsort((heads, self.tails))] = np.lexsort((self.tails, heads))
        shares = self.weights / np.bincount(self.tails, self.weights)[self.tails]
        self.means = sparse.csr_array((shares, (self.tails, np.arange(len(heads)))), shape=(n, len(heads)))
        self.costs = costs
        self.kernels: dict[float, LogKernel] = {}
        self.fixed = np.zeros((n, samples.shape[1]))
        self.fixed[known[:, None], costs.positions] = samples
        with np.errstate(divide="ignore"):
            self.log_fixed = np.where(self.is_free[:, None], 0, np.log(self.fixed))[self.tails]

    def iteration(self, epsilon: float, x: Array) -> Round:
        """All nodes project at once, so each goes only half of the way."""
        kernel = self.kernels.get(epsilon) or self.kernels.setdefault(epsilon, LogKernel(self.costs, epsilon))
        x = x.reshape(self.log_fixed.shape)
        is_free = self.is_free[self.tails, None]
        x = x - is_free * (self.means @ x)[self.tails]
        log_kernel_sums = kernel((x + self.log_fixed)[self.opposite])
        log_masses = logsumexp(x + self.log_fixed + log_kernel_sums, axis=1, keepdims=True)
        log_kernel_sums -= log_masses
        sent = np.exp(x + self.log_fixed + log_kernel_sums)
        consensus = self.means @ log_kernel_sums
        normalised = np.exp(consensus - logsumexp(consensus, axis=1, keepdims=True))
        histograms = np.where(self.is_free[:, None], normalised, self.fixed)
        error = 2 * self.weights @ np.abs(sent - histograms[self.tails]).sum(axis=1)
        objective = self.weights @ (np.sum(x * self.fixed[self.tails], axis=1) - log_masses[:, 0] / 2)
        update = (x + is_free * consensus[self.tails] - log_kernel_sums) / 2
        masses = self.weights[:, None] * (sent + histograms[self.tails])
        return Round(update.ravel(), error, masses.ravel(), histograms, objective)


def propagate_entropic(
    weights: Any,
    known: Array,
    samples: Array,
    costs: BinCosts,
    spread: float,
    epsilon: float,
    tol: float,
    budget: Budget,
) -> tuple[Array, float]:
    """Return the free nodes' histograms, and the mean L1 error of the edges' plans."""
    shape = (weights.nnz, samples.shape[1])
    require_room("A table of potentials", shape, _ENTRY_BYTES, "Use fewer neighbours or bins.")
    network = _Network(weights, known, samples, costs)
    with counting("iterations"):
        best = iterate_annealed(network.iteration, network.log_fixed.size, spread, epsilon, tol, budget)
    return best.found[network.is_free][:, costs.positions], best.error
