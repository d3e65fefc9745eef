"""One entropic solve on a Dask cluster. Each worker keeps some rows of the cost, and their kernel.

The points go out once. After that a pass sends a number for each row and column, each way.
"""

import math
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from skot._typing import Array
from skot.backends.cluster import Cluster, idle_client
from skot.backends.threads import row_slices
from skot.geometry import PointCloud
from skot.geometry.base import Coarsening, Geometry
from skot.geometry.point_cloud import CloudBacked
from skot.solvers.linear.entropic.matrices import Products

_MIN_ENTRIES = 2**21  # A smaller pass takes less than a message does.


def can_shard(geometry: Geometry) -> bool:
    is_large = isinstance(geometry, PointCloud) and math.prod(geometry.sizes) >= _MIN_ENTRIES
    return is_large and idle_client() is not None


def sharded(geometry: Geometry) -> Geometry:
    """Return the cost on the Dask cluster in use, if there is one and the cost is worth it."""
    if not (isinstance(geometry, PointCloud) and can_shard(geometry)):
        return geometry
    cluster = Cluster(idle_client())
    return Sharded(geometry, cluster, cluster.send(geometry))


class _Shard(NamedTuple):
    rows: Array
    part: Any  # of the cost, or of a kernel
    softmins: Any = None  # of a kernel


class Sharded(CloudBacked):
    """A cloud whose soft-mins and sweeps run on the workers. All else stays here."""

    def __init__(self, cloud: PointCloud, cluster: Cluster, sent: Any) -> None:
        self.cloud = cloud
        self.cluster = cluster
        self.sent = sent
        self.sizes, self.dtype = cloud.sizes, cloud.dtype
        self.backend, self.forbids = cloud.backend, cloud.forbids
        self.shards = cluster.map(_take_shard, row_slices(cloud.sizes[0], len(cluster.seats)), sent)

    @cached_property
    def T(self) -> "Sharded":
        return Sharded(self.cloud.T, self.cluster, self.cluster.client.submit(getattr, self.sent, "T"))

    def within(self, error: float) -> Self:
        twin = copy(self)
        twin.kernel_error = self.cloud.within(error).kernel_error
        return twin

    def coarsen(self, a: Array, b: Array, factor: int) -> Coarsening | None:
        coarse = self.cloud.coarsen(a, b, factor)
        return coarse and coarse._replace(
            geometry=sharded(coarse.geometry), prolongation=sharded(coarse.prolongation)
        )

    def softmin(self, h: Array, epsilon: float) -> Array:
        return self.run(_softmin, self.shards, h, epsilon, self.kernel_error)[0]

    def sweep(self, h: Array, epsilon: float, mass: Array, with_cost: bool) -> tuple[Array, Array, Array]:
        (softmins, means), sums = self.run(
            _sweep, self.shards, h, epsilon, mass, with_cost, self.kernel_error
        )
        return softmins, sums, means

    def run(
        self, function: Callable[..., tuple[Array, Any]], shards: list[Any], *shared: Any
    ) -> tuple[Array, Any]:
        """Run `function` on each shard; put its first outputs in the rows' order, and sum its second ones."""
        parts, total = self.cluster.map_and_sum(function, shards, *shared)
        found = np.concatenate(parts, axis=-1)
        out = np.empty_like(found)
        out[..., self._order] = found
        return out, total

    @cached_property
    def _order(self) -> Array:
        return _row_order(self.cloud)


class ShardedMatrix:
    """A kernel whose rows `build` makes on the workers, as soft-mins and a matrix."""

    def __init__(
        self, geometry: Sharded, build: Callable[..., tuple[Array, Products]], *arguments: Any
    ) -> None:
        self.geometry = geometry
        self.shards = geometry.cluster.map(
            _build_shard, geometry.shards, geometry.cluster.send((build, arguments))
        )
        self.softmins = geometry.run(_stored_softmins, self.shards)[0]

    def product(self, v: Array) -> Array:
        return self.geometry.run(_product, self.shards, v)[0]

    def transposed_product(self, u: Array) -> Array:
        return self.geometry.cluster.map_and_sum(_transposed_product, self.shards, u)[1]

    def round_trip(self, v: Array, w: Array, divide: bool) -> tuple[Array, Array]:
        return self.geometry.run(_round_trip, self.shards, v, w, divide)


def _row_order(cloud: PointCloud) -> Array:
    """Rows that lie together need few columns, so they go to one worker."""
    return cloud.trees[0].order if cloud.has_blocks else np.arange(cloud.sizes[0])


def _take_shard(run: slice, cloud: PointCloud) -> _Shard:
    rows = _row_order(cloud)[run]
    return _Shard(rows, cloud.take(rows))


def _softmin(shard: _Shard, h: Array, epsilon: float, error: float) -> tuple[Array, int]:
    return shard.part.within(error).softmin(h, epsilon), 0


def _sweep(
    shard: _Shard, h: Array, epsilon: float, mass: Array, with_cost: bool, error: float
) -> tuple[Array, Array]:
    softmins, sums, means = shard.part.within(error).sweep(h, epsilon, mass[shard.rows], with_cost)
    return np.array([softmins, means]), sums


def _build_shard(shard: _Shard, recipe: tuple[Callable[..., Any], tuple[Any, ...]]) -> _Shard:
    build, arguments = recipe
    softmins, matrix = build(shard.part, *arguments)
    return _Shard(shard.rows, matrix, softmins)


def _stored_softmins(shard: _Shard) -> tuple[Array, int]:
    return shard.softmins, 0


def _product(shard: _Shard, v: Array) -> tuple[Array, int]:
    return shard.part.product(v), 0


def _transposed_product(shard: _Shard, u: Array) -> tuple[None, Array]:
    return None, shard.part.transposed_product(u[shard.rows])


def _round_trip(shard: _Shard, v: Array, w: Array, divide: bool) -> tuple[Array, Array]:
    return shard.part.round_trip(v, w[shard.rows], divide)
