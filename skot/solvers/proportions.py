"""The class proportions under which sources are nearest to a target.

Entropic transport is convex in the source's weights, and its gradient in a class's share is the mean
potential of that class.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from skot._typing import Array
from skot.geometry import PointCloud
from skot.solvers.dispatch import run, threads_for
from skot.solvers.entropic.sinkhorn import Start
from skot.solvers.options import Options
from skot.solvers.problem import Problem
from skot.solvers.transport import Transport

_OPTIONS = Options(1.0, None, "auto", 1e-4, None)
_LEAST_SHARE = 1e-6


@dataclass
class Source:
    cloud: PointCloud  # from its rows to the target's
    classes: Array
    weights: Array  # which sum to 1 within each class
    last: Transport | None = None


class Proportions(NamedTuple):
    shares: Array
    n_iter: int
    converged: bool


def estimate_proportions(
    sources: list[Source], b: Array, start: Array, epsilon: float, unit: float, tol: float, max_iter: int
) -> Proportions:
    """Minimise the mean transport value over the shares. `unit` is the cost's spread."""
    problems = [Problem(source.cloud.for_many_passes(), source.weights, b) for source in sources]

    def objective(shares: Array) -> tuple[float, Array]:
        value, gradient = 0.0, np.zeros(len(shares))
        for source, problem in zip(sources, problems, strict=True):
            masses = source.weights * np.maximum(shares, _LEAST_SHARE)[source.classes]
            total, warm = masses.sum(), None if source.last is None else Start(source.last.g, epsilon)
            found = source.last = run(
                replace(problem, a=masses / total), source.cloud, epsilon, _OPTIONS, warm
            )
            centred = found.f - masses @ found.f / total
            value += found.value
            gradient += np.bincount(source.classes, source.weights * centred, len(shares)) / total
        return value / unit / len(sources), gradient / unit / len(sources)

    with threads_for(problems[0]):
        found = minimize(
            objective,
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints={"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like},
            options={"ftol": tol, "maxiter": max_iter},
        )
    shares = np.maximum(found.x, 0)
    return Proportions(shares / shares.sum(), max(found.nit, 1), bool(found.success))
