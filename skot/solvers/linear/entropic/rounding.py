"""Rounding a plan onto its marginals, and the bounds it gives (Peyré and Cuturi, 2019, Remark 4.6, §4.5)."""

from typing import NamedTuple

import numpy as np

from skot._typing import Array
from skot.geometry.base import Geometry, finite, fold_weights, hide_massless
from skot.solvers.linear.exact.plans import north_west_corner


class Rounding(NamedTuple):
    """A feasible plan: `diag(row_masses) Q(h)`, which overfills no column, plus a sparse top-up."""

    h: Array
    row_masses: Array
    rows: Array
    columns: Array
    flows: Array
    cost: float  # infinite if the top-up needs a forbidden pair


def round_plan(geometry: Geometry, a: Array, b: Array, g: Array, epsilon: float, sums: Array) -> Rounding:
    """Round the plan that g implies, whose row sums are `a` and whose column sums are `sums`."""
    kept = np.divide(b, sums, out=np.ones_like(b), where=sums > b)
    before, after = fold_weights(g, b, epsilon), fold_weights(g, b * kept, epsilon)
    loss = finite(geometry.softmin(before, epsilon)) - finite(geometry.softmin(after, epsilon))
    row_masses = a * np.exp(np.minimum(loss, 0) / epsilon)
    _, sums, row_costs = geometry.sweep(after, epsilon, row_masses, with_cost=True)
    spare = a - row_masses
    wanted = np.maximum(b - sums, 0)
    rows, columns, flows = north_west_corner(spare, wanted if wanted.any() else b)
    rows, columns, flows = (part[flows > 1e-16 * a.sum()] for part in (rows, columns, flows))
    cost = row_masses @ row_costs + flows @ geometry.pair_costs(rows, columns)
    # Potentials far above epsilon round the columns' sums, as do fast kernels. Mending that has its price.
    misplaced = np.maximum(sums - b, 0).sum() + 2 * geometry.kernel_error * a.sum()
    if misplaced > 1e-13 * a.sum():
        cost += 2 * misplaced * geometry.cost_ceiling()
    return Rounding(after, row_masses, rows, columns, flows, float(cost))


def lower_bound(geometry: Geometry, a: Array, b: Array, g: Array) -> float:
    """Return the dual objective of the feasible potentials that two c-transforms make of g."""
    f = finite(geometry.c_transform(hide_massless(g, b)))
    return float(a @ f + b @ finite(geometry.T.c_transform(hide_massless(f, a))))
