"""The exact barycenter on fixed bins, as one linear program for HiGHS (Peyré and Cuturi, 2019, §9.2)."""

import numpy as np
from scipy import sparse

from skot._memory import working_memory
from skot._typing import Array
from skot.geometry.base import EVERYTHING, Geometry
from skot.measures.collection import Collection
from skot.numerics.programs import VARIABLE_BYTES, Program, solve_linear
from skot.numerics.stopping import Budget
from skot.solvers.barycenter.result import Barycenter


def exact_barycenter(geometry: Geometry, X: Collection, shares: Array) -> Barycenter:
    """The variables are the flows from each bin to each non-empty bin of each sample, then the weights."""
    n, n_atoms = len(X.points), len(X.atoms)
    if n * n_atoms * VARIABLE_BYTES > working_memory():
        raise ValueError(
            f"The exact barycenter on these bins, a linear program, exceeds working_memory: it would take "
            f"{n * n_atoms * VARIABLE_BYTES / 2**30:,.1f} GiB of memory. Set reg above 0, or n_support."
        )
    owners = np.repeat(np.arange(len(X)), X.sizes)
    costs = geometry.take(EVERYTHING, X.atoms).matrix()
    costs = (costs - costs.min(axis=0)) * shares[owners]
    received = sparse.kron(np.ones((1, n)), sparse.eye_array(n_atoms))
    membership = sparse.coo_array((np.ones(n_atoms), (owners, np.arange(n_atoms))))
    sent = sparse.kron(sparse.eye_array(n), membership)
    owed = sparse.kron(sparse.eye_array(n), -np.ones((len(X), 1)))
    constraints = sparse.block_array([[received, None], [sent, owed]], format="csc")
    totals = np.append(X.weights, np.zeros(n * len(X)))
    program = Program(np.append(costs.ravel(), np.zeros(n)), constraints, totals)
    if (found := solve_linear(program, budget := Budget(), 1e-6, "highs-ipm")) is None:
        raise ValueError("HiGHS found no barycenter on these bins. Set reg above 0.")
    weights = found.x[-n:]
    return Barycenter(X.points, weights / weights.sum(), budget.used, abs(weights.sum() - 1))
