"""Annealing: reaching a small epsilon through larger ones, each solved roughly from the last."""

import math
from collections.abc import Callable, Sequence

from skot._typing import Array
from skot.numerics.stopping import Budget

# A stage only has to bring the next one within reach.
STAGE_TOL = 1e-2
STAGE_RATIO = 4.0
# Potentials found at more than this many times the last epsilon would keep too few digits to resolve it.
MAX_FALL = 1e8
# After this many stages have stalled, the sharper ones would each take as long to do the same.
_MAX_STALLS = 2


def falling_epsilons(first: float, last: float) -> list[float]:
    """Return epsilons that fall by about `STAGE_RATIO`, from `first` to just above `last`."""
    first = min(first, MAX_FALL * last)
    count = round(math.log(first / last, STAGE_RATIO)) if first > last else 0
    return [first * (last / first) ** (stage / count) for stage in range(count)]


def anneal(
    solve_stage: Callable[[float, Array, Budget], tuple[Array, float]],
    potential: Array,
    epsilons: Sequence[float],
    budget: Budget,
) -> Array:
    """Carry a potential through the stages, and leave at least one iteration of the budget.

    `solve_stage` takes the potential over its epsilon, and returns a better one and its error.
    """
    n_stalls = 0
    for epsilon in epsilons:
        if budget.used >= budget.limit - 1 or n_stalls == _MAX_STALLS:
            break
        share = Budget(budget.limit - budget.used - 1)
        scaled, error = solve_stage(epsilon, potential / epsilon, share)
        potential = epsilon * scaled
        n_stalls += error > STAGE_TOL
        budget.used += share.used
    return potential
