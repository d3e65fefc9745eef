"""One round of Bregman projections for an entropic barycenter (Peyré and Cuturi, 2019, §9.2).

Plan s is `diag(u_s) K diag(v_s)`, from the barycenter to sample s. The unknowns are `log v` on the samples'
non-empty bins and, when debiased, `log d`, where `diag(d) K diag(d)` is the barycenter's plan to itself
(Janati, Cuturi and Gramfort, 2020).
"""

import math
from typing import NamedTuple

import numpy as np

from skot._arrays import at_least, beside, highest, namespace, total
from skot._typing import Array
from skot.backends.devices import current_device
from skot.measures.collection import Collection
from skot.numerics.fixed_point import MAX_ERROR_GROWTH
from skot.solvers.barycenter.kernel import BinCosts, LogKernel
from skot.solvers.linear.problem import BALANCED

# Emptied bins stay this far below their blurred surroundings, in the logarithm, so that they can come back.
_FLOOR = 30.0
_NEARLY_HARD = 1e-3  # epsilon / tau, below which the objective is taken in its balanced form


class State(NamedTuple):
    x: Array
    update: Array
    log_weights: Array
    error: float
    # The dual, to be maximised over `log v` while `d` is held; its gradient; roughly, its Hessian's diagonal.
    objective: float
    gradient: Array
    curvature: Array

    def is_no_worse_than(self, other: "State") -> bool:
        return self.error <= MAX_ERROR_GROWTH * other.error


def _own_plan_step(log_a: Array, log_d: Array, log_kd: Array) -> tuple[Array, float]:
    """Return the next `log d`, and the error of the barycenter's plan to itself."""
    xp = namespace(log_a)
    excess = log_a - log_d - log_kd
    blurred = xp.exp(2 * (log_kd - highest(log_kd)))
    mismatch = total(abs(xp.exp(log_a) - xp.exp(log_d + log_kd)))
    # A bin that has been emptied by mistake leaves no mismatch, but still asks for mass.
    demand = float(blurred @ at_least(excess, 0.0)) / total(blurred)
    return xp.maximum(log_d + excess / 2, log_kd - _FLOOR), max(mismatch, demand)


class Projections:
    """One round of projections at one epsilon: a map whose fixed point is the solution."""

    def __init__(
        self,
        costs: BinCosts,
        X: Collection,
        shares: Array,
        epsilon: float,
        tau: tuple[float, float],
        debias: bool,
    ) -> None:
        n = len(X.points)
        self.forward, self.backward = LogKernel(costs, epsilon), LogKernel(costs, epsilon, transposed=True)
        places = np.repeat(n * np.arange(len(X)), X.sizes) + costs.positions[X.atoms]
        # Each entry of the table of vectors has a place among the unknowns; an empty bin's is past them.
        sources = np.full((len(X) + debias) * n, len(places) + debias * n)
        sources[np.append(places, np.arange(n * len(X), len(sources)))] = np.arange(len(places) + debias * n)
        arrays = shares, np.repeat(shares, X.sizes), X.weights, places, sources, np.array([-np.inf])
        self.shares, self.atom_shares, b, self.places, self.sources, self.empty = (
            beside(one, current_device()) for one in arrays
        )
        self.xp = namespace(b)
        self.n_samples = len(X)
        self.n_atoms = len(places)
        self.n_bins = n
        self.debias = debias
        self.log_b = self.xp.log(b)
        self.masses = self.atom_shares * b
        self.is_balanced = tau == BALANCED
        self.softness = epsilon / tau[0], epsilon / tau[1]

    def __call__(self, x: Array) -> State:
        xp = self.xp
        log_v = x[: self.n_atoms]
        log_d = x[self.n_atoms :] if self.debias else 0.0
        table = xp.reshape(xp.take(xp.concat([x, self.empty]), self.sources), (-1, self.n_bins))
        products = self.forward(table)
        sent = products[: self.n_samples, :]
        soft_a = self.softness[0]
        log_a = self._mean(sent, soft_a / (1 + soft_a)) + log_d
        top = highest(log_a)
        log_mass = top + math.log(total(xp.exp(log_a - top)))
        log_a -= log_mass * self.is_balanced
        log_u = log_a - sent
        returned = self.backward(log_u / (1 + soft_a) if soft_a else log_u)
        back = xp.take(xp.reshape(returned, (-1,)), self.places)
        if not self.is_balanced:
            return self._relaxed_state(log_v, back, log_a, log_mass)
        update = self.log_b - back
        received = self.atom_shares * xp.exp(log_v + back)
        gradient = self.masses - received
        error = total(abs(gradient))
        objective = float(self.masses @ log_v) - log_mass
        if self.debias:
            next_d, own_error = _own_plan_step(log_a, x[self.n_atoms :], products[-1, :])
            update = xp.concat([update, next_d])
            error = error + own_error
        return State(x, update, log_a, error, objective, gradient, self.masses + received)

    def _mean(self, logs: Array, order: float) -> Array:
        """Return the logarithm of a power mean over the samples; at order 0, of the geometric mean."""
        if not order:
            return self.shares @ logs
        top = self.xp.max(logs, axis=0)
        return top + self.xp.log1p(self.shares @ self.xp.expm1(order * (logs - top))) / order

    def _relaxed_state(self, log_v: Array, back: Array, log_a: Array, log_mass: float) -> State:
        """Nearly all the mass may be destroyed, so the error and the objective must not underflow with it."""
        xp = self.xp
        soft = self.softness[1]
        with np.errstate(over="ignore", invalid="ignore"):
            wanted = self.atom_shares * xp.exp(self.log_b - soft * log_v - log_mass)
            received = self.atom_shares * xp.exp(log_v + back - log_mass)
            gradient = wanted - received
            mass = float(np.exp(log_mass))
            if soft < _NEARLY_HARD:
                objective = float(self.masses @ (xp.expm1(-soft * log_v) / -soft if soft else log_v)) - mass
            else:  # An increasing function of the same.
                objective = -log_mass - float(np.log(1 + total(wanted) / soft))
            error = float(np.nan_to_num(total(abs(gradient)), nan=np.inf))
            update = (self.log_b - back) / (1 + soft)
            return State(log_v, update, log_a, error, objective, mass * gradient, mass * (wanted + received))
