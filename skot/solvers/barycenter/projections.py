"""One round of Bregman projections for an entropic barycenter (book, 9.2).

Plan s is `diag(u_s) K diag(v_s)`, from the barycenter to sample s. The unknowns are `log v` on the samples'
non-empty bins and, when debiased, `log d`, where `diag(d) K diag(d)` is the barycenter's plan to itself
(Janati, Cuturi and Gramfort, 2020).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from skot._typing import Array
from skot.measures.collection import Collection
from skot.solvers.barycenter.kernel import BinCosts, LogKernel
from skot.solvers.problem import BALANCED

# Emptied bins stay this far below their blurred surroundings, in the logarithm, so that they can come back.
_FLOOR = 30.0
_NEARLY_HARD = 1e-3


class State(NamedTuple):
    x: Array
    update: Array
    log_weights: Array
    error: float
    # The dual, to be maximised over `log v` while `d` is held; its gradient; roughly, its Hessian's diagonal.
    objective: float
    gradient: Array
    curvature: Array


def _own_plan_step(log_a: Array, log_d: Array, log_kd: Array) -> tuple[Array, float]:
    """Return the next `log d`, and the error of the barycenter's plan to itself."""
    excess, blurred = log_a - log_d - log_kd, np.exp(2 * (log_kd - log_kd.max()))
    mismatch = np.abs(np.exp(log_a) - np.exp(log_d + log_kd)).sum()
    # A bin that has been emptied by mistake leaves no mismatch, but still asks for mass.
    demand = blurred @ np.maximum(excess, 0) / blurred.sum()
    return np.maximum(log_d + excess / 2, log_kd - _FLOOR), max(mismatch, demand)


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
        self.shares, self.b, self.log_b, self.debias = shares, X.weights, np.log(X.weights), debias
        self.atom_shares = np.repeat(shares, X.sizes)
        self.masses = self.atom_shares * self.b
        self.places = np.repeat(n * np.arange(len(X)), X.sizes) + costs.positions[X.atoms]
        self.table = np.full((len(X) + debias, n), -np.inf)
        self.is_balanced, self.softness = tau == BALANCED, (epsilon / tau[0], epsilon / tau[1])

    def __call__(self, x: Array) -> State:
        log_v, log_d = x[: len(self.b)], x[len(self.b) :]
        self.table.ravel()[self.places] = log_v
        if self.debias:
            self.table[-1] = log_d
        products = self.forward(self.table)
        sent, soft_a = products[: len(self.shares)], self.softness[0]
        log_a = self._mean(sent, soft_a / (1 + soft_a)) + (log_d if self.debias else 0)
        log_mass = log_a.max() + math.log(np.exp(log_a - log_a.max()).sum())
        log_a -= log_mass * self.is_balanced
        log_u = np.subtract(log_a, sent, out=sent)
        back = self.backward(log_u / (1 + soft_a) if soft_a else log_u).ravel()[self.places]
        if not self.is_balanced:
            return self._relaxed_state(log_v, back, log_a, log_mass)
        update, received = self.log_b - back, self.atom_shares * np.exp(log_v + back)
        error, objective = np.abs(self.masses - received).sum(), self.masses @ log_v - log_mass
        if self.debias:
            log_d, own_error = _own_plan_step(log_a, log_d, products[-1])
            update, error = np.concatenate([update, log_d]), error + own_error
        return State(x, update, log_a, error, objective, self.masses - received, self.masses + received)

    def _mean(self, logs: Array, order: float) -> Array:
        """Return the logarithm of a power mean over the samples; at order 0, of the geometric mean."""
        if not order:
            return self.shares @ logs
        top = logs.max(axis=0)
        return top + np.log1p(self.shares @ np.expm1(order * (logs - top))) / order

    def _relaxed_state(self, log_v: Array, back: Array, log_a: Array, log_mass: float) -> State:
        """Nearly all the mass may be destroyed, so the error and the objective must not underflow with it."""
        soft = self.softness[1]
        with np.errstate(over="ignore", invalid="ignore"):
            wanted = self.atom_shares * np.exp(self.log_b - soft * log_v - log_mass)
            received = self.atom_shares * np.exp(log_v + back - log_mass)
            gradient, mass = wanted - received, np.exp(log_mass)
            if soft < _NEARLY_HARD:
                objective = self.masses @ (log_v * exprel(-soft * log_v)) - mass
            else:  # An increasing function of the same.
                objective = -log_mass - np.log(1 + wanted.sum() / soft)
            error = np.nan_to_num(np.abs(gradient).sum(), nan=np.inf)
            update = (self.log_b - back) / (1 + soft)
            return State(log_v, update, log_a, error, objective, mass * gradient, mass * (wanted + received))
