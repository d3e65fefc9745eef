"""A transport problem, checked and ready for any solver."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from skot._arrays import to_host, without_gradient
from skot._frames import column_labels, row_labels
from skot._labels import aligned
from skot._memory import working_memory
from skot._typing import Array, ArrayLike
from skot._validation import as_floats, check_masses, check_number
from skot.geometry import CostMatrix, Grid, PointCloud, SparseCost
from skot.geometry.base import Geometry, hide_massless
from skot.geometry.convolution import Convolution
from skot.geometry.reg_unit import reg_unit

BALANCED = (math.inf, math.inf)
# Totals this close differ only by rounding: that of float32, or of weights written with six digits.
ROUNDING = 1e-5


@dataclass(frozen=True)
class Problem:
    geometry: Geometry
    a: Array
    b: Array
    tau: tuple[float, float] = BALANCED
    moved: float | None = None  # the mass that moves, in a partial problem
    has_l2_marginals: bool = False  # whether `tau` weighs half the squared gaps, in place of KL

    @property
    def is_balanced(self) -> bool:
        return self.tau == BALANCED and self.moved is None

    @property
    def n_entries(self) -> int:
        return len(self.a) * len(self.b)

    def without_isolated_points(self) -> "Problem":
        """Take the mass from points with no allowed partner, which only a relaxed marginal can spare."""
        if not self.geometry.forbids or self.is_balanced:
            return self
        a, b = masses_with_partners(self.geometry, self.a, self.b)
        is_hard = [self.moved is None and tau == math.inf for tau in self.tau]
        if not a.any() or (is_hard[0] and (a < self.a).any()) or (is_hard[1] and (b < self.b).any()):
            raise self.infeasible()
        return replace(self, a=a, b=b)

    def l2_penalty(self, marginals: tuple[Array, Array]) -> float:
        gaps = marginals[0] - self.a, marginals[1] - self.b
        return sum(
            float(tau * gap @ gap) / 2 for tau, gap in zip(self.tau, gaps, strict=True) if tau < math.inf
        )

    def l2_error(self, marginals: tuple[Array, Array], f: Array, g: Array) -> float:
        """Compare the marginals with those for which the potentials are optimal. The plan may be empty."""
        error = np.abs(marginals[0] - self.a + f / self.tau[0]).sum()
        error += np.abs(marginals[1] - self.b + g / self.tau[1]).sum()
        return float(error / max(marginals[0].sum(), min(self.a.sum(), self.b.sum())))

    def coarsen(self, factor: int) -> "tuple[Problem, Geometry] | None":
        """Return a smaller problem like this one, and the cost from our columns to its rows."""
        coarse = self.geometry.coarsen(self.a, self.b, factor)
        if coarse is None or min(coarse.geometry.sizes) < 2:
            return None
        return replace(self, geometry=coarse.geometry, a=coarse.a, b=coarse.b), coarse.prolongation

    def infeasible(self) -> ValueError:
        return ValueError(
            "No feasible plan: cost forbids too many pairs to meet the masses a and b. Allow more pairs, "
            "relax the marginals with tau, or move less with mass."
        )

    def overflow(self) -> ValueError:
        return ValueError(
            "The plan's mass overflows: cost is too negative for this tau. Add a constant to cost."
        )


def masses_with_partners(geometry: Geometry, a: Array, b: Array) -> tuple[Array, Array]:
    """Return the masses, with 0 for each point that may go to no point with mass."""
    has_columns = geometry.c_transform(hide_massless(0.0, b)) < np.inf
    has_rows = geometry.T.c_transform(hide_massless(0.0, a)) < np.inf
    return a * has_columns, b * has_rows


def as_geometry(cost: Any, backend: str) -> Geometry:
    if type(cost) is np.ndarray:
        return CostMatrix(cost).using(backend)
    if isinstance(cost, Grid) and not cost.is_separable:
        cost = cost.cloud
    if not isinstance(cost, Geometry):
        cost = SparseCost(cost) if sparse.issparse(cost) else CostMatrix(cost)
    return cost.using(backend)


def labels_of(cost: Any) -> tuple[Any, Any]:
    return cost.labels if isinstance(cost, Geometry) else (row_labels(cost), column_labels(cost))


def with_own_copy(geometry: Geometry) -> Geometry:
    """Copy a user's matrix, memory allowing: a result must not change when they reuse their array."""
    if isinstance(geometry, CostMatrix) and geometry.costs.nbytes <= working_memory():
        return CostMatrix.standing_for(geometry, np.array(geometry.costs, order="C"))
    return geometry


def make_problem(
    cost: Any,
    a: ArrayLike,
    b: ArrayLike,
    tau: Any = None,
    mass: Any = None,
    backend: str = "auto",
    marginal_penalty: str = "kl",
) -> Problem:
    """Check the cost, the masses and what is asked of the marginals."""
    rows, columns = labels_of(cost)
    geometry = as_geometry(cost, backend)
    a = aligned(without_gradient(a), rows, "a", "the cost's rows")
    b = aligned(without_gradient(b), columns, "b", "the cost's columns")
    if isinstance(cost, Convolution):
        a, b = _flatten(a, "a", cost), _flatten(b, "b", cost)
    is_grid = isinstance(cost, Grid)
    owner = f"the grid has shape {cost.shape}" if is_grid else f"cost has shape {geometry.sizes}"
    penalties = check_tau(tau)
    # A relaxed marginal can grow from the least weight.
    a = check_masses(a, "a", geometry.sizes[0], owner, is_exact=penalties[0] < math.inf)
    b = check_masses(b, "b", geometry.sizes[1], owner, is_exact=penalties[1] < math.inf)
    totals = float(np.add.reduce(a)), float(np.add.reduce(b))
    if tau is not None and mass is not None:
        raise ValueError("tau and mass are two ways to relax the marginals; give one of them.")
    if penalties != BALANCED:
        return Problem(geometry, a, b, tau=penalties, has_l2_marginals=marginal_penalty == "l2")
    equal = have_one_total(*totals)
    if mass is not None:
        fraction = check_number(mass, "mass", positive=True, at_most=1)
        if fraction < 1 or not equal:
            return Problem(geometry, a, b, moved=fraction * min(totals))
    if not equal:
        raise ValueError(
            f"a and b have different totals ({totals[0]:.8g} and {totals[1]:.8g}). Normalise them, or set "
            "tau for unbalanced or mass for partial transport."
        )
    return Problem(geometry, a, b if totals[0] == totals[1] else b * (totals[0] / totals[1]))


def have_one_total(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=ROUNDING)


def _flatten(masses: ArrayLike, name: str, grid: Convolution) -> Array | None:
    if masses is None:
        return None
    masses = as_floats(masses, name)
    return masses.ravel() if masses.shape == grid.shape else masses


def check_tau(tau: Any) -> tuple[float, float]:
    if tau is None:
        return BALANCED
    pair = tuple(tau) if np.iterable(tau) and not isinstance(tau, str) else (tau, tau)
    if len(pair) != 2:
        raise ValueError(f"tau must be a number or a pair; got {tau!r}.")
    tau_a, tau_b = (check_number(value, "tau", positive=True, at_most=math.inf) for value in pair)
    return tau_a, tau_b


def cost_spread(geometry: Geometry, problem: Problem) -> float:
    """Return the unit of `reg`. The problem's geometry may be a stored copy of `geometry`."""
    if isinstance(geometry, PointCloud) and geometry.formula is None:
        geometry = problem.geometry  # The same spread, without calling a slow metric again.
    return reg_unit(geometry, problem.a / problem.a.sum(), problem.b / problem.b.sum())


@dataclass
class Solution:
    """What a solver finds. Exact solvers list the plan's entries; entropic ones imply them by f and g.

    That plan is `a⊗b · exp((f ⊕ g - C) / epsilon)`. `exact_solution` and `solution_at` measure the rest.
    """

    f: Array
    g: Array
    marginals: tuple[Array, Array]
    cost: float
    value: float
    error: float
    n_iter: int
    plan: tuple[Array, Array, Array] | None = None  # flows, rows and columns
    optimal: bool = True  # whether an exact solver's duals certify its plan
    n_finishing_iter: int = 0
    is_penalised: bool = False  # whether the potentials belong to a cost that includes a penalty's gradient

    def on_host(self) -> "Solution":
        f, g, rows, columns = (np.array(to_host(one)) for one in (self.f, self.g, *self.marginals))
        return replace(self, f=f, g=g, marginals=(rows, columns))

    @property
    def entries(self) -> tuple[Array, Array, Array]:
        """The plan of an exact solver."""
        assert self.plan is not None
        return self.plan
