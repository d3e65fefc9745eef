"""What barycenter solvers return."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skot._typing import Array
from skot.measures.collection import Collection, stack_clouds
from skot.measures.spaces import stack_spaces

# Entropic barycenters put some mass on every bin. This little only slows the solver down.
_NEGLIGIBLE = 1e-14


class Barycenter(NamedTuple):
    points: Array
    weights: Array
    n_iter: int = 1
    error: float = 0.0  # to compare with tol
    structure: Any = None  # of a graph, whose points are then its features


def collect(centres: Sequence[Barycenter], bins: Collection | None) -> Collection:
    """Join barycenters that are graphs or free clouds, or else histograms over the bins of a collection."""
    if centres[0].structure is not None:
        return stack_spaces([({"structure": one.structure}, one.points, one.weights) for one in centres])
    if bins is None:
        return stack_clouds([(centre.points, centre.weights) for centre in centres])
    atoms: list[Array] = [np.flatnonzero(one.weights > _NEGLIGIBLE * one.weights.max()) for one in centres]
    weights = [centre.weights[kept] for centre, kept in zip(centres, atoms, strict=True)]
    normalised = np.concatenate([masses / masses.sum() for masses in weights])
    starts = np.cumsum([0, *map(len, atoms)])
    return replace(bins, starts=starts, atoms=np.concatenate(atoms), weights=normalised, totals=None)
