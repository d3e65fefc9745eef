"""Block coordinate descent (Redko, Vayer, Flamary and Courty, 2020): given one plan, the other is linear."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skot._progress import steps
from skot._typing import Array
from skot.geometry import CostMatrix, PointCloud
from skot.geometry.base import Geometry
from skot.solvers.gromov.iterates import inner
from skot.solvers.linear.dispatch import run, threads_for
from skot.solvers.linear.entropic.sinkhorn import Start
from skot.solvers.linear.options import Options
from skot.solvers.linear.problem import Problem
from skot.solvers.linear.transport import Transport

_SMALL_COST = 1e-3  # costs below this share of the spread count as 0, where a relative gain is judged
_ROUNDING = 1e-13
_WARM_GAIN = 0.01  # above this gain, the last potentials are a worse guess than a fresh one


@dataclass(frozen=True)
class Axis:
    """The rows of both tables, or else the rows of their transposes."""

    X: Array
    Y: Array
    linear: Problem  # what is asked of the marginals; each step gives it a cost
    epsilon: float
    own_cost: Array | None

    def cost_given(self, other: Any) -> Geometry:
        """Return `Σ_kl other_kl (X_ik - Y_jl)²`, and the axis's own cost."""
        is_flipped = other.shape[0] > other.shape[1]
        narrow, wide, other = (self.Y, self.X, other.T) if is_flipped else (self.X, self.Y, other)
        # It is a squared distance to the mean of the matched entries, plus their variance.
        roots = np.sqrt(other.sum(axis=1))
        means = (other @ wide.T).T / np.where(roots > 0, roots, 1)
        variances = np.maximum(wide**2 @ other.sum(axis=0) - np.vecdot(means, means), 0)
        points = np.c_[narrow * roots, np.zeros(len(narrow))], np.c_[means, np.sqrt(variances)]
        cloud = PointCloud(points[1], points[0]) if is_flipped else PointCloud(*points)
        return cloud if self.own_cost is None else CostMatrix(cloud.matrix() + self.own_cost)

    def solve(self, other: Any, last: Transport | None, tol: float) -> Transport:
        geometry = self.cost_given(other)
        start = None if last is None else Start(last.g, self.epsilon)
        with threads_for(self.linear):
            problem = replace(self.linear, geometry=geometry.for_many_passes())
            return run(problem, geometry, self.epsilon, Options(0.0, self.epsilon, "auto", tol, None), start)


class State(NamedTuple):
    rows: Transport
    columns: Any = None
    cost: float = np.inf
    value: float = np.inf
    gain: float = np.inf  # of the last round, as a share of the value
    n_iter: int = 0


@dataclass(frozen=True)
class CoProblem:
    rows: Axis
    columns: Axis
    spread: float  # the unit of `reg`

    def start(self, column_plan: Any, tol: float) -> State:
        """None is the independent plan, under which only the rows' means count."""
        rows = self.rows
        if column_plan is None:
            a, b = self.columns.linear.a, self.columns.linear.b
            column_plan = np.outer(a, b / b.sum())
            if rows.linear.is_balanced and not rows.epsilon and rows.own_cost is None:  # Sorting will do.
                line = replace(
                    rows.linear, geometry=PointCloud(rows.X @ (a / a.sum()), rows.Y @ (b / b.sum()))
                )
                return State(run(line, line.geometry, 0.0, Options(0.0, None, "auto", tol, None), None))
        return State(rows.solve(column_plan, None, tol))

    def descend(self, state: State, tol: float, max_iter: int) -> State:
        for _ in steps(range(state.n_iter, max_iter), "rounds", None):
            if state.gain <= tol:
                break
            state = self._round(state, tol)
        return state

    def _round(self, state: State, tol: float) -> State:
        is_warm = state.gain < _WARM_GAIN
        columns = self.columns.solve(state.rows.plan(), state.columns if is_warm else None, tol)
        plan = columns.plan()
        is_same = (
            state.columns is not None and abs(plan - state.columns.plan()).sum() <= _ROUNDING * plan.sum()
        )
        rows = state.rows if is_same else self.rows.solve(plan, state.rows if is_warm else None, tol)
        own = 0.0 if self.columns.own_cost is None else inner(plan, self.columns.own_cost)
        value = rows.value + own + (columns.value - columns.cost)
        scale = abs(value) + _SMALL_COST * self.spread * self.rows.linear.a.sum()
        return State(rows, columns, rows.cost + own, value, (state.value - value) / scale, state.n_iter + 1)
