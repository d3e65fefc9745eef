"""What estimators with barycenters for centres share."""

from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from skot._typing import Array, ArrayLike, Metric
from skot._validation import check_masses
from skot.estimators.distributions.base import CollectionEstimator
from skot.measures.collection import Collection
from skot.measures.measure import Measure
from skot.measures.reading import read_collection
from skot.metrics.centres import collect, distance_under
from skot.metrics.neighbors import nearest_samples, search_index
from skot.metrics.pairwise import distance_matrix
from skot.metrics.registry import pack, unpack
from skot.solvers.barycenter.method import Method
from skot.solvers.barycenter.result import Barycenter


class CentresEstimator(CollectionEstimator):
    """Fits some barycenters, and measures the exact distance from each sample to them."""

    metric: Metric

    def _read_weighted(self, X: Any, sample_weight: ArrayLike) -> tuple[Collection, Array]:
        samples = self._read_training(X, partial(read_collection, metric=self.metric))
        return samples, read_sample_weight(sample_weight, samples)

    def _method(self, samples: Collection, weights: Array, **overrides: Any) -> Method:
        params = self.get_params(deep=False)
        method = Method(
            **{one.name: params[one.name] for one in fields(Method) if one.name in params} | overrides
        )
        return method.settled(samples.take(np.flatnonzero(weights)), weights[weights > 0] / weights.sum())

    def _keep_centres(
        self, centres: Sequence[Barycenter], method: Method, samples: Collection
    ) -> list[Measure]:
        """Store the centres for later distances, and return them as users see them."""
        self._keep(samples.layout())
        self._centre_fields = vars(collect(centres, samples if method.bins else None))
        self._packed_distance = pack(distance_under(self.metric, samples))
        self.epsilon_, self.solver_ = method.epsilon, method.solver
        # Beside a matrix of costs, bins have only their numbers.
        numbers = np.arange(len(samples.points)) if samples.table is not None else None
        return [
            Measure(
                (one.points if numbers is None else numbers).astype(samples.dtype),
                one.weights.astype(samples.dtype),
            )
            for one in centres
        ]

    def _distances(self, X: Any) -> Array:
        samples = self._read_new(X)
        centres = Collection(**self._centre_fields)
        return distance_matrix(unpack(self._packed_distance), samples, centres, self.n_jobs, samples.dtype)

    def _nearest(self, samples: Collection) -> tuple[Array, Array]:
        """Return the cost to the nearest centre, and its position."""
        distance, centres = unpack(self._packed_distance), Collection(**self._centre_fields)
        found, nearest = nearest_samples(
            distance, samples, centres, search_index(distance, centres), 1, self.n_jobs
        )
        return found[:, 0] ** distance.p, nearest[:, 0]

    def _total_cost(self, X: Any, sample_weight: ArrayLike) -> float:
        costs = self._nearest(self._read_new(X))[0]
        return float(read_sample_weight(sample_weight, costs) @ costs)


def read_sample_weight(sample_weight: ArrayLike, samples: Any) -> Array:
    if sample_weight is None:
        return np.ones(len(samples))
    return check_masses(sample_weight, "sample_weight", len(samples), f"X has {len(samples)} samples")
