"""Barycenters as a collection, to which samples are compared."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skot._typing import Array, Metric
from skot.measures.collection import Collection, stack_clouds
from skot.metrics.wasserstein import Wasserstein
from skot.solvers.barycenter.result import Barycenter

# Entropic barycenters put some mass on every bin. This little only slows the solver down.
_NEGLIGIBLE = 1e-14


def distance_under(metric: Metric, X: Collection) -> Wasserstein:
    """Return W2 for the squared Euclidean cost, and else the least cost itself."""
    return (Wasserstein() if metric == "sqeuclidean" else Wasserstein(metric, p=1)).calibrated(X, X)


def collect(centres: Sequence[Barycenter], bins: Collection | None) -> Collection:
    """Join barycenters that are free clouds, or else histograms over the bins of a collection."""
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
