"""Distances by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skot._validation import check_option
from skot._warnings import warn
from skot.metrics.distances.base import Distance
from skot.metrics.distances.discrepancy import Energy, MeanDiscrepancy
from skot.metrics.distances.divergences import DIVERGENCES
from skot.metrics.distances.gaussian import GaussianFit, Mixture
from skot.metrics.distances.gromov import Gromov
from skot.metrics.distances.hausdorff import Hausdorff
from skot.metrics.distances.linear import Linear
from skot.metrics.distances.sinkhorn import Sinkhorn
from skot.metrics.distances.sliced import MaxSliced, Sliced
from skot.metrics.distances.spherical import SphericalSliced
from skot.metrics.distances.wasserstein import Wasserstein

_KINDS = (
    Wasserstein,
    Sinkhorn,
    Sliced,
    MaxSliced,
    SphericalSliced,
    Linear,
    GaussianFit,
    Mixture,
    Energy,
    MeanDiscrepancy,
    Hausdorff,
    Gromov,
)
DISTANCES: dict[str, type[Distance]] = {**{kind.name: kind for kind in _KINDS}, **DIVERGENCES}

# Estimators have these parameters whichever distance they use, with these defaults.
SHARED: dict[str, Any] = {
    "p": 2,
    "metric": None,
    "reg": None,
    "epsilon": None,
    "n_projections": 50,
    "random_state": 0,
}


def make_distance(name: str, params: Mapping[str, Any]) -> Distance:
    """Build a distance. A shared parameter that it lacks is ignored, with a warning if it was set."""
    check_option(name, "distance", DISTANCES)
    known = DISTANCES[name].parameters()
    kept = {}
    for key, value in params.items():
        if key in SHARED and np.array_equal(value, SHARED[key]):
            continue
        if key in known:
            kept[key] = value
        elif key not in SHARED or (key == "metric" and value != "euclidean"):
            takes = ", ".join(known) or "none"
            raise ValueError(f"distance={name!r} has no parameter {key!r}. Its parameters: {takes}.")
        elif key not in ("metric", "random_state"):
            warn(f"{key} has no effect with distance={name!r}.")
    return DISTANCES[name](**kept)


def pack(distance: Distance) -> tuple[str, dict[str, Any]]:
    """Return a distance as plain data, for storage."""
    return distance.name, dict(vars(distance))


def unpack(packed: tuple[str, dict[str, Any]]) -> Any:
    return DISTANCES[packed[0]](**packed[1])
