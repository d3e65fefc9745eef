"""Wasserstein discriminant analysis (Flamary, Cuturi, Courty and Rakotomamonjy, 2018).

It seeks the subspace in which entropic transport costs most between classes and least within them. A cost's
gradient includes the plan's own response, which comes from differentiating the marginal constraints.
"""

from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import minimize

from skot._typing import Array
from skot.geometry import CostMatrix, PointCloud
from skot.solvers.linear.dispatch import run
from skot.solvers.linear.entropic.sinkhorn import Start
from skot.solvers.linear.gradients import plan_response
from skot.solvers.linear.options import Options
from skot.solvers.linear.problem import Problem

_OPTIONS = Options(1.0, None, "auto", 1e-7, None)


class Subspace(NamedTuple):
    basis: Array  # orthonormal columns
    ratio: float
    n_iter: int
    converged: bool


def _scatter(weights: Array, X: Array, Y: Array, basis: Array) -> Array:
    """Return `Σ weights_ij (x_i - y_j)(x_i - y_j)ᵀ basis`."""
    x, y = X @ basis, Y @ basis
    from_rows = X.T @ (weights.sum(axis=1)[:, None] * x - weights @ y)
    return from_rows + Y.T @ (weights.sum(axis=0)[:, None] * y - weights.T @ x)


@dataclass
class Discriminant:
    """The classes' rows are centred, with a mean variance of 1."""

    classes: list[Array]
    reg: float
    shrinkage: float
    _potentials: dict[tuple[int, int], Array] = field(default_factory=dict)

    def _sums(self, basis: Array, responding: bool) -> tuple[Array, Array]:
        """Return the mean costs between and within classes, and half their gradients."""
        k = len(self.classes)
        epsilon = self.reg * 2 * np.sqrt(basis.shape[1])
        values = np.array([0, self.shrinkage * 2 * basis.shape[1]], float)
        gradients = np.multiply.outer([0, 2 * self.shrinkage], basis)
        for first, second in combinations_with_replacement(range(k), 2):
            X, Y = self.classes[first], self.classes[second]
            within = int(first == second)
            costs = PointCloud(X @ basis, Y @ basis).matrix()
            g = self._potentials.get((first, second))
            problem = Problem(CostMatrix(costs), np.full(len(X), 1 / len(X)), np.full(len(Y), 1 / len(Y)))
            start = None if g is None else Start(g, epsilon)
            found = run(problem, problem.geometry, epsilon, _OPTIONS, start)
            self._potentials[first, second] = found.g
            plan = found.plan()
            count = k if within else k * (k - 1) / 2
            values[within] += found.cost / count
            slopes = plan_response(plan, costs, epsilon)[0] if responding else plan
            gradients[within] += _scatter(slopes, X, Y, basis) / count
        return values, gradients

    def loss(self, spanning: Array) -> tuple[float, Array]:
        """Return the log of within over between on the span of some columns, and its gradient in them."""
        basis, triangle = np.linalg.qr(spanning)
        (between, within), gradients = self._sums(basis, responding=True)
        between = max(between, 1e-300)
        gradient = 2 * (gradients[1] / within - gradients[0] / between)
        gradient -= basis @ (basis.T @ gradient)
        return float(np.log(within / between)), linalg.solve_triangular(triangle, gradient.T).T

    def solve(self, n_components: int, tol: float, max_iter: int) -> Subspace:
        """Start from Fisher's directions under the plans of the whole space."""
        d = self.classes[0].shape[1]
        directions = linalg.eigh(*self._sums(np.eye(d), responding=False)[1])[1][:, ::-1]
        start = np.linalg.qr(directions[:, :n_components])[0]

        def flat_loss(entries: Array) -> tuple[float, Array]:
            value, gradient = self.loss(entries.reshape(d, n_components))
            return value, gradient.ravel()

        options = {"ftol": tol, "gtol": tol, "maxiter": max_iter}
        found = minimize(flat_loss, start.ravel(), jac=True, method="L-BFGS-B", options=options)
        basis = np.linalg.qr(found.x.reshape(d, n_components))[0]
        between, within = (basis.T @ scatter for scatter in self._sums(basis, responding=False)[1])
        ranked = np.linalg.eigh(between - np.exp(-found.fun) * within)[1][:, ::-1]
        return Subspace(basis @ ranked, float(np.exp(-found.fun)), max(found.nit, 1), found.status != 1)
