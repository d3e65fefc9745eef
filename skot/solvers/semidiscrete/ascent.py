"""Averaged SGD on the cells' potentials, with a step that suits each cell.

Where sites crowd in places and are sparse in others, no one step serves all. So each cell tracks its *reach*:
the rise in its potential that would win it a set share more mass. That measures its curvature.
"""

import numpy as np

from skot._typing import Array
from skot.backends.compiled.intrinsics import larger, smaller
from skot.backends.compiled.jit import vectorised
from skot.solvers.linear.stochastic.gradient import averaging_rate, softmax_row

_SHARE = 0.15  # of a cell's mass, which defines its reach
_ADAPTATION = 0.15  # the rate at which reaches follow the rows


@vectorised
def adaptive_steps(
    costs: Array,
    masses: Array,
    b: Array,
    offsets: Array,
    epsilon: float,
    step: float,
    seen: float,
    state: Array,
) -> None:
    """Make a step for each row, after `seen` others. `state` holds the iterate, its mean and the reaches."""
    g = state[0]
    mean = state[1]
    reaches = state[2]
    shares = np.empty(len(b))
    for i in range(len(costs)):
        seen += masses[i]
        row = costs[i]
        top = -np.inf
        scale = softmax_row(row, g, offsets, epsilon, shares)
        rate = averaging_rate(masses[i], seen)
        for j in range(len(g)):
            top = larger(top, g[j] + offsets[j] - row[j])
        length = masses[i] / np.sqrt(max(seen, 1.0))
        pace = _ADAPTATION * min(masses[i], 3.0)
        for j in range(len(g)):
            lag = top - (g[j] + offsets[j] - row[j])
            # No one row may move a cell by more than its whole mass.
            cell_step = step * smaller(length / b[j], 1.0) * (reaches[j] / _SHARE + epsilon / 4)
            g[j] += cell_step * (b[j] - scale * shares[j])
            mean[j] += rate * (g[j] - mean[j])
            within_reach = (lag > 1e-14 * abs(top)) & (lag < reaches[j])
            reaches[j] *= 1 + pace * (_SHARE * smaller(b[j], 1 - b[j]) - within_reach)
