"""Data that stays on the workers of a Dask cluster, in shards, and work that goes to it.

Every future here is the result of a task. So if a worker is lost, the scheduler computes its shards again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

from sklearn import config_context, get_config

from skot.backends.jobs import dask_client, send_once
from skot.backends.threads import serial_blas, single_threaded

_FAN_IN = 8  # of the tree along which the shards' results are added up


def idle_client() -> Any:
    """Return the Dask client in use, unless this is one of its tasks: those already share the cluster."""
    if (client := dask_client()) is None:
        return None
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return client
    return None


class Cluster:
    """Has one seat for each thread of each worker. Shard k prefers seat k, but may run anywhere."""

    def __init__(self, client: Any) -> None:
        self.client = client
        threads = client.nthreads() or {"": 1}  # Workers may be yet to come.
        self.seats = [worker for worker, count in sorted(threads.items()) for _ in range(count)]
        self.config = get_config()
        self.config["working_memory"] /= max(threads.values())

    def send(self, data: Any) -> Any:
        return send_once(self.client, data)

    def map(self, function: Callable[..., Any], shards: Sequence[Any], *shared: Any) -> list[Any]:
        """Return the futures of `function(shard, *shared)`."""
        task = _Task(function, self.config)
        return [
            self.client.submit(
                task,
                shard,
                *shared,
                workers=[seat] if seat else None,
                allow_other_workers=bool(seat),
                pure=False,
            )
            for shard, seat in zip(shards, cycle(self.seats))
        ]

    def map_and_sum(
        self, function: Callable[..., tuple[Any, Any]], shards: Sequence[Any], *shared: Any
    ) -> tuple[list[Any], Any]:
        """Do as the threads' `map_and_sum`. The shared arguments go out once, and one sum comes back."""
        futures = self.map(_Listed(function), shards, self.send(shared))
        while len(futures) > 1:
            groups = [futures[start : start + _FAN_IN] for start in range(0, len(futures), _FAN_IN)]
            futures = [self.client.submit(_merge, *group, pure=False) for group in groups]
        return futures[0].result()


@dataclass
class _Task:
    function: Callable[..., Any]
    config: dict[str, Any]  # scikit-learn's

    def __call__(self, *arguments: Any) -> Any:
        with config_context(**self.config), single_threaded(), serial_blas():
            return self.function(*arguments)


@dataclass
class _Listed:
    function: Callable[..., tuple[Any, Any]]

    def __call__(self, shard: Any, shared: tuple[Any, ...]) -> tuple[list[Any], Any]:
        kept, term = self.function(shard, *shared)
        return [kept], term


def _merge(*results: tuple[list[Any], Any]) -> tuple[list[Any], Any]:
    return [one for kept, _ in results for one in kept], sum(term for _, term in results)
