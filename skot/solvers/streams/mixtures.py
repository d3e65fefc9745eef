"""Online Sinkhorn between streams (Mensch and Peyré, 2020, Algorithm 1, by their equation 6).

Each side's potential is the soft transform of the other side's atoms. This file follows one side.
"""

from typing import TypedDict

import numpy as np

from skot.solvers.streams.atoms import Atoms, blend, scaled, thin


class Mixture(TypedDict):
    current: Atoms
    average: Atoms  # of the current ones over time; it ends with the same points as they


def absorb(mixture: Mixture, batch: Atoms, step: float, averaging: float, epsilon: float) -> Mixture:
    """Give the batch the share `step` of the mixture, which gets the share `averaging` of the average."""
    current = blend(mixture["current"], batch, step, epsilon)
    average = scaled(blend(mixture["average"], batch, 0.0, epsilon), 1 - averaging, epsilon)
    added = scaled(current, averaging, epsilon)
    tail = slice(-len(current["h"]), None)
    average["masses"][tail] += added["masses"]
    average["h"][tail] = epsilon * np.logaddexp(average["h"][tail] / epsilon, added["h"] / epsilon)
    return Mixture(current=current, average=average)


def restart(
    mixture: Mixture, current: Atoms, limit: int | None, rng: np.random.Generator, epsilon: float
) -> Mixture:
    """Go on from other atoms, or from these thinned if they are more than `limit`. The average is kept."""
    current = thin(current, limit, rng, epsilon)
    if np.array_equal(current["points"], mixture["current"]["points"]):
        return Mixture(current=current, average=mixture["average"])
    thinned = thin(mixture["average"], limit, rng, epsilon)
    return Mixture(current=current, average=blend(thinned, current, 0.0, epsilon))
