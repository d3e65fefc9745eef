"""Gromov-Wasserstein barycenters of a collection, behind the interface of `Method`."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skot._typing import Array
from skot._validation import check_number, check_optional_count
from skot._warnings import warn_unconverged
from skot.measures.collection import Collection
from skot.metrics.distances.gromov import Gromov
from skot.solvers.barycenter.result import Barycenter
from skot.solvers.gromov.barycenter import gromov_barycenter, starting_centre

_MAX_ROUNDS = 200


@dataclass(frozen=True)
class GromovMethod:
    bins: ClassVar[None] = None
    solver: ClassVar[str] = "gromov"
    epsilon: ClassVar[float] = 0.0
    distance: Gromov
    n_support: int | None
    tol: float
    max_iter: int | None
    n_jobs: int | None

    def __post_init__(self) -> None:
        check_number(self.tol, "tol", positive=True)
        check_optional_count(self.n_support, "n_support")
        check_optional_count(self.max_iter, "max_iter")

    def as_centre(self, X: Collection, i: int) -> Barycenter:
        (sample,) = self.distance.samples(X, [i])
        return Barycenter(sample.features, sample.weights, n_iter=0, structure=sample.space.structure)

    def average(self, X: Collection, weights: Array, start: Barycenter | None = None) -> Barycenter:
        samples = self.distance.samples(X, np.flatnonzero(weights))
        shares = weights[weights > 0] / weights.sum()
        settings = self.tol, self.max_iter or _MAX_ROUNDS
        start = start or starting_centre(samples, shares, self.n_support)
        found = gromov_barycenter(self.distance.matcher, samples, shares, start, *settings, self.n_jobs)
        if found.error > self.tol:
            warn_unconverged(
                f"The barycenter was still improving after {found.n_iter} rounds. Raise max_iter or tol."
            )
        return found
