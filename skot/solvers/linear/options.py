"""How a problem is to be solved."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from skot._validation import check_number, check_option, check_optional_count, check_optional_number
from skot.geometry.base import Geometry
from skot.solvers.linear.entropic.sinkhorn import VARIANTS
from skot.solvers.linear.exact.alternatives import ALTERNATIVES
from skot.solvers.linear.stochastic.driver import METHODS, check_solver_params

FLOAT32_TOL = 1e-4
_ENTROPIC_SOLVERS = ("auto", *VARIANTS, *METHODS)
_EXACT_SOLVERS = ("auto", "simplex", "sort", *ALTERNATIVES)


@dataclass(frozen=True)
class Options:
    """The arguments of `solve` with these names, checked."""

    reg: float
    epsilon: float | None
    solver: str
    tol: float | None
    max_iter: int | None
    solver_params: Mapping[str, Any] | None = None
    random_state: Any = 0

    def __post_init__(self) -> None:
        check_number(self.reg, "reg")
        check_optional_number(self.epsilon, "epsilon")
        check_optional_number(self.tol, "tol", positive=True)
        check_optional_count(self.max_iter, "max_iter")
        if self.is_entropic:
            check_option(self.solver, "With reg or epsilon above 0, solver", _ENTROPIC_SOLVERS)
        else:
            check_option(self.solver, "Without regularisation, solver", _EXACT_SOLVERS)
        check_solver_params(self.solver, self.solver_params)

    @property
    def is_entropic(self) -> bool:
        return (self.reg if self.epsilon is None else self.epsilon) > 0

    @property
    def follows_spread(self) -> bool:
        return self.epsilon is None and self.reg > 0

    def resolve_epsilon(self, spread: Callable[[], float]) -> float:
        return float(self.reg) * spread() if self.follows_spread else float(self.epsilon or 0)

    def tolerance(self, geometry: Geometry) -> float:
        return float(self.tol or default_tolerance(geometry.dtype == np.float32))


def default_tolerance(is_float32: bool) -> float:
    return FLOAT32_TOL if is_float32 else 1e-6
