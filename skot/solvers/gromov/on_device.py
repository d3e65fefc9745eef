"""Moving an entropic descent to the device in use before its first step, and back after its last."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from skot._arrays import beside, to_host
from skot.geometry import CostMatrix
from skot.geometry.on_device import OnDevice
from skot.solvers.gromov.iterates import Dense, dense_at
from skot.solvers.gromov.problem import GromovProblem
from skot.solvers.gromov.structure import Uploaded


def upload(state: Any, problem: GromovProblem, like: Any) -> Any:
    left, right = (Uploaded.of(side, like) for side in (problem.left, problem.right))
    features = None if problem.features is None else beside(problem.features, like)
    there = replace(problem, left=left, right=right, features=features)  # type: ignore[arg-type]
    plan = state.iterate.plan
    iterate = dense_at(there, beside(plan.toarray() if sparse.issparse(plan) else plan, like))
    potential = None if state.potential is None else beside(state.potential, like)
    return state._replace(iterate=iterate, potential=potential)


def download(state: Any, problem: GromovProblem) -> Any:
    plan = to_host(state.iterate.plan)
    gradient = to_host(state.iterate.gradient)
    step = copy(state.step)
    step.f, step.g = to_host(step.f), to_host(step.g)
    step.marginals = tuple(map(to_host, step.marginals))
    if isinstance(step._geometry, OnDevice):
        step._geometry = CostMatrix(np.array(to_host(step._geometry.operands.left)))
    iterate = Dense(problem, plan, gradient)
    return state._replace(iterate=iterate, step=step, potential=to_host(state.potential))
