"""A balanced entropic `solve` that stays on its device: checks, iterations, the plan and gradients."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from skot._arrays import (
    beside,
    first_foreign,
    is_abstract,
    is_foreign,
    namespace,
    template,
    to_host,
    warn_if_gradient_is_lost,
    without_gradient,
)
from skot._memory import working_memory
from skot._typing import Array, ArrayLike
from skot.backends.autodiff import attach
from skot.backends.devices import choose_library, computing_on, working_like
from skot.geometry import CostMatrix, PointCloud, stacks
from skot.numerics.stopping import budget_of
from skot.solvers.linear.entropic.sinkhorn import Start, solve_entropic
from skot.solvers.linear.entropic.stacked import FLOAT32_LEAST_TOL, STACK_COPIES, Plans, solve_stack
from skot.solvers.linear.foreign import in_callers_arrays
from skot.solvers.linear.gradients import INPUTS
from skot.solvers.linear.options import Options, default_tolerance
from skot.solvers.linear.problem import ROUNDING, make_problem
from skot.solvers.linear.transport import Transport

_LARGEST_MASS = 1e15  # whose square float32 holds


def solve_resident(cost: Any, inputs: dict[str, Any], options: Options, backend: str) -> Transport | None:
    """Return None for whatever is not plain, bad input included: the general solver knows what to do."""
    arrays = list(inputs.values())
    if not (options.is_entropic and options.solver == "auto") or first_foreign(*arrays) is None:
        return None
    if any(map(is_abstract, arrays)) or (library := choose_library(backend, *arrays)) is None:
        return None
    if (sizes := _sizes(cost, inputs["a"], inputs["b"])) is None:
        return None
    is_single = cost.dtype == np.float32 if isinstance(cost, PointCloud) else _has_few_bits(cost)
    tol = options.tol or default_tolerance(is_single)
    with computing_on(backend, *arrays):
        like = working_like(library, is_single and tol >= FLOAT32_LEAST_TOL)
        n_bytes = math.prod(sizes) * STACK_COPIES * namespace(like).finfo(like.dtype).bits / 8
        if n_bytes > working_memory() or not (problem := _Resident(cost, inputs, sizes, like)).is_sound():
            return None
        transport = ResidentTransport(problem, inputs, options, tol, backend)
    is_capped = transport.n_iter == options.max_iter and transport.marginal_error < math.inf
    return transport if transport.converged or is_capped else None


def _has_few_bits(array: Any) -> bool:
    xp = namespace(array)
    return xp.isdtype(array.dtype, "real floating") and xp.finfo(array.dtype).bits <= 32


def _sizes(cost: Any, a: Any, b: Any) -> tuple[int, ...] | None:
    if isinstance(cost, PointCloud) and cost.formula is not None:
        sizes: tuple[int, ...] = cost.sizes
    elif is_foreign(cost) and _is_real(cost) and cost.ndim == 2 and 0 not in cost.shape:
        sizes = tuple(cost.shape)
    else:
        return None
    sides = zip((a, b), sizes, strict=True)
    fit = (masses is None or (_is_real(masses) and masses.shape == (size,)) for masses, size in sides)
    return sizes if all(fit) else None


def _is_real(values: Any) -> bool:
    is_array = is_foreign(values) or type(values) is np.ndarray
    return is_array and namespace(values).isdtype(values.dtype, ("real floating", "integral"))


class _Resident:
    """A problem as a stack of one, in private copies."""

    def __init__(self, cost: Any, inputs: dict[str, Any], sizes: tuple[int, ...], like: Any) -> None:
        self.like = like
        self.xp = xp = namespace(like)
        self.masses = [
            self.put(np.full(size, 1 / size) if inputs[name] is None else inputs[name])
            for name, size in zip("ab", sizes, strict=True)
        ]
        self.totals = [xp.sum(masses) for masses in self.masses]
        self.cloud: Any = cost if isinstance(cost, PointCloud) else None
        if self.cloud is None:
            self.costs = self.put(cost)
            return
        points = stacks.centred(
            cost.formula, cost.X[None], cost.Y[None], np.full((1, sizes[1]), 1 / sizes[1])
        )
        self.X, self.Y = (self.put(side[0]) for side in points)
        with np.errstate(over="ignore"):
            self.costs = stacks.cost_matrices(cost.formula, self.X, self.Y)

    def put(self, values: Any) -> Any:
        there = beside(without_gradient(values), self.like, self.like.dtype)
        return self.xp.asarray(there, copy=True)[None, ...]

    def is_sound(self) -> bool:
        xp = self.xp
        first, second = self.totals
        is_sound = xp.max(xp.abs(self.costs)) < float(xp.finfo(self.costs.dtype).max) ** 0.5
        is_sound &= xp.all(self.masses[0] >= 0) & xp.all(self.masses[1] >= 0)
        is_sound &= (first > 1 / _LARGEST_MASS) & (first < _LARGEST_MASS)
        return bool(is_sound & (second > (1 - ROUNDING) * first) & (second < (1 + ROUNDING) * first))

    @cached_property
    def shares(self) -> list[Any]:
        return [masses / total for masses, total in zip(self.masses, self.totals, strict=True)]


class ResidentTransport(Transport):
    """What it cannot do on the device is left to a twin on the host, which is made when first needed."""

    def __init__(
        self, problem: _Resident, inputs: dict[str, Any], options: Options, tol: float, backend: str
    ) -> None:
        xp = problem.xp
        self._problem, self._tol = problem, tol
        self._like, self._backend = template(*inputs.values()), backend
        self._follows_spread = options.follows_spread
        self.solver = "accelerated"
        self.epsilon = options.resolve_epsilon(lambda: float(self._spreads().values[0]))
        self.n_iter = 0
        self.marginal_error = math.inf
        self.converged = False
        limits = xp.finfo(problem.like.dtype)
        if not float(limits.smallest_normal) ** 0.4 < self.epsilon < float(limits.max) ** 0.5:
            return
        budget = budget_of(options.max_iter)
        epsilon = problem.put(np.float64(self.epsilon))
        found = solve_stack(problem.costs, problem.shares[0], problem.shares[1], epsilon, 0.9 * tol, budget)
        self.n_iter = int(budget.used)
        self.marginal_error = float(found.errors[0])
        self.converged = self.marginal_error <= tol
        self._restore_mass(found)
        self.f, self.g = map(self._shown, self._potentials)
        self.marginals = self._shown(xp.sum(self._plan, axis=1)), self._shown(xp.sum(self._plan, axis=0))
        self.cost, self.value = (self._differentiable(of, inputs) for of in ("cost", "value"))

    def _restore_mass(self, found: Plans) -> None:
        problem = self._problem
        xp = problem.xp
        mass = problem.totals[0]
        row_mean, column_mean = xp.sum(problem.shares[0] * found.f), xp.sum(problem.shares[1] * found.g)
        mean = (row_mean + column_mean - self.epsilon * xp.log(mass)) / 2
        self._potentials = found.f[0, :] + (mean - row_mean), found.g[0, :] + (mean - column_mean)
        self._plan = mass * found.plans[0, ...]
        value = mass * (2 * mean + self.epsilon * (mass - 1))
        self._numbers = {"cost": xp.sum(self._plan * problem.costs[0, ...]), "value": value}

    def _differentiable(self, of: str, inputs: dict[str, Any]) -> Any:
        names = list(inputs)
        return attach(
            self._shown(self._numbers[of]),
            lambda place: self.gradient(names[place], of=of),
            list(inputs.values()),
        )

    def _spreads(self) -> stacks.Spreads:
        return stacks.spreads(self._problem.costs, *self._problem.shares)

    def _shown(self, values: Any) -> Any:
        return namespace(self._like).asarray(beside(values, self._like, self._like.dtype), copy=True)

    @cached_property
    def _host(self) -> Transport:
        resident = self._problem
        cost = resident.cloud or CostMatrix(to_host(resident.costs)[0])
        problem = make_problem(cost, *(to_host(masses)[0] for masses in resident.masses))
        start = Start(to_host(self._potentials[1]).astype(np.float64), self.epsilon, trusted=True)
        with computing_on("numba"):
            found = solve_entropic(
                problem, self.epsilon, self.solver, self._tol, None if self.converged else 1, start
            )
        host = Transport(problem, problem.geometry, found, self.epsilon, self.solver, self._tol)
        host.n_iter, host._follows_spread = self.n_iter, self._follows_spread
        return host

    def __reduce_ex__(self, protocol: Any) -> Any:
        return in_callers_arrays(self._host, {"cost": self._like}, self._backend).__reduce_ex__(protocol)

    def plan(self, *, rounded: bool = False) -> Any:
        if rounded:
            return super().plan(rounded=True)
        with computing_on(self._backend, self._like):
            return self._shown(self._plan)

    def _multiply(self, values: ArrayLike, name: str, transposed: bool) -> Array:
        size = self._plan.shape[0 if transposed else 1]
        if _is_real(values) and values.ndim in (1, 2) and values.shape[0] == size:
            with computing_on(self._backend, self._like):
                xp = self._problem.xp
                table = self._problem.put(values)[0, ...]
                if xp.all(xp.isfinite(table)):
                    warn_if_gradient_is_lost(values)
                    return self._shown((self._plan.mT if transposed else self._plan) @ table)
        return super()._multiply(values, name, transposed)

    def gradient(self, name: str, *, of: str = "value") -> Any:
        names = ("a", "b", "cost") if self._problem.cloud is None else INPUTS
        if of != "value" or name not in names:
            return super().gradient(name, of=of)
        with computing_on(self._backend, self._like):
            return self._shown(self._value_gradient(name)[0, ...])

    def _value_gradient(self, name: str) -> Any:
        problem = self._problem
        mass = problem.totals[0]
        spreads = self._spreads() if self._follows_spread else stacks.Spreads(None, 0.0, 0.0, 0.0)
        epsilon_slope = self._numbers["value"] - self._numbers["cost"]  # in its logarithm
        if name in ("a", "b"):
            potential, in_shares = (
                (self._potentials[0], spreads.in_a) if name == "a" else (self._potentials[1], spreads.in_b)
            )
            return potential[None, :] + self.epsilon * (mass - 1) + epsilon_slope * in_shares / mass
        slopes = self._plan[None, ...] + epsilon_slope * spreads.in_costs
        if name == "cost":
            return slopes
        if name == "X":
            return stacks.point_slopes(problem.cloud.formula, problem.X, problem.Y, problem.costs, slopes)
        return stacks.point_slopes(problem.cloud.formula, problem.Y, problem.X, problem.costs.mT, slopes.mT)
