"""Barycenters as a collection, to which samples are compared."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skot._typing import Array
from skot.measures.collection import Collection, stack_clouds
from skot.measures.spaces import stack_spaces
from skot.metrics.gromov import Gromov
from skot.metrics.gromov_centres import GromovMethod
from skot.metrics.wasserstein import Wasserstein
from skot.solvers.barycenter.method import Method
from skot.solvers.barycenter.result import Barycenter

# Entropic barycenters put some mass on every bin. This little only slows the solver down.
_NEGLIGIBLE = 1e-14


def distance_of(method: Method | GromovMethod, X: Collection) -> Wasserstein | Gromov:
    """Return the distance that a method averages under: W2 for the squared cost, else the least cost."""
    if isinstance(method, GromovMethod):
        return method.distance
    if X.domain:
        return Wasserstein("precomputed", p=1)
    return (Wasserstein() if method.metric == "sqeuclidean" else Wasserstein(method.metric, p=1)).calibrated(
        X, X
    )


def collect(centres: Sequence[Barycenter], bins: Collection | None) -> Collection:
    """Join barycenters that are graphs or free clouds, or else histograms over the bins of a collection."""
    if centres[0].structure is not None:
        return stack_spaces([({"structure": one.structure}, one.points, one.weights) for one in centres])
    if bins is None:
        return stack_clouds([(centre.points, centre.weights) for centre in centres])
    atoms: list[Array] = [np.flatnonzero(one.weights > _NEGLIGIBLE * one.weights.max()) for one in centres]
    weights = [centre.weights[kept] for centre, kept in zip(centres, atoms, strict=True)]
    return replace(
        bins,
        starts=np.cumsum([0, *map(len, atoms)]),
        atoms=np.concatenate(atoms),
        weights=np.concatenate([masses / masses.sum() for masses in weights]),
    )
