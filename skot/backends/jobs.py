"""Independent problems over joblib: in threads, in processes, or on a Dask cluster."""

import os
import platform
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config

from skot._memory import working_memory
from skot._progress import is_watched, steps
from skot._typing import Array
from skot._warnings import collecting, warn
from skot.backends.threads import row_slices, serial_blas, single_threaded

_CHUNKS_PER_WORKER = 4  # so that uneven chunks even out
_WATCHED_CHUNKS = 16  # at least, when progress is reported
# Longer runs gain nothing. An entry's bytes allow for a few copies, in a few threads.
_RUN_ENTRIES = 2**20
_ENTRY_BYTES = 64

_Chunk = TypeVar("_Chunk")
_Result = TypeVar("_Result")


def worker_count(n_jobs: int | None) -> int:
    if not (n_jobs is None or (isinstance(n_jobs, Integral) and n_jobs != 0)):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")
    return effective_n_jobs(n_jobs)


def wanted_chunks(n_jobs: int | None) -> int:
    """Return how many pieces keep the workers evenly busy, and a report of progress moving."""
    n_workers = worker_count(n_jobs)
    return max(_CHUNKS_PER_WORKER * n_workers * (n_workers > 1), _WATCHED_CHUNKS * is_watched(), 1)


def chunk_slices(n_items: int, longest: int, n_jobs: int | None) -> list[slice]:
    """Split items into enough runs, of at most `longest`."""
    return row_slices(n_items, max(-(-n_items // longest), wanted_chunks(n_jobs)))


def affordable(item_entries: int) -> int:
    """Return how many items to take at once, if each needs temporaries of this many entries."""
    return max(int(min(_RUN_ENTRIES, working_memory() / _ENTRY_BYTES) // max(item_entries, 1)), 1)


def bounded_slices(n_items: int, item_entries: int) -> list[slice]:
    return row_slices(n_items, -(-n_items // affordable(item_entries))) if n_items else []


def map_rows(
    task: Callable[[slice], Array], n_rows: int, longest: int, n_jobs: int | None, *, nogil: bool
) -> Array:
    """Stack the rows that `task` gives for each run of samples, without holding them twice."""
    runs = chunk_slices(n_rows, longest, n_jobs)
    for part, run in zip(map_chunks(task, runs, n_jobs, "runs of samples", nogil=nogil), runs, strict=True):
        if run.start == 0:
            out = np.empty((n_rows, *part.shape[1:]), part.dtype)
        out[run] = part
    return out


def map_chunks(
    task: Callable[[_Chunk], _Result], chunks: Sequence[_Chunk], n_jobs: int | None, name: str, *, nogil: bool
) -> Iterator[_Result]:
    """Yield `task(chunk)` in order, reporting progress under `name`.

    `task` carries the data that the chunks share. `nogil` says that it runs well in threads.
    """
    backend = get_active_backend()[0]
    client = dask_client()
    n_workers = min(worker_count(n_jobs), len(chunks))
    # joblib would not send work to a cluster of one core either.
    if n_workers <= 1 and (client is None or worker_count(n_jobs) <= 1):
        # A lone chunk leaves the report to the loops inside it.
        return (task(chunk) for chunk in (steps(chunks, name, len(chunks)) if len(chunks) > 1 else chunks))
    config = get_config()
    config["working_memory"] /= n_workers if client is None else 1
    # scikit-learn's own Parallel would swap the process's warning filters in each thread, and so race.
    job = _Job(task, _process(), config)
    return_as = "generator" if backend.supports_return_generator else "list"
    parallel = Parallel(n_jobs, prefer="threads" if nogil else None, return_as=return_as)
    shared = job if client is None else send_once(client, job)
    outcomes = parallel(delayed(_Job.run)(shared, chunk) for chunk in chunks)
    return (_unwrap(*outcome) for outcome in steps(outcomes, name, len(chunks)))


@dataclass
class _Job:
    task: Callable[[Any], Any]
    process: tuple[str, int]
    config: dict[str, Any]  # scikit-learn's

    def run(self, chunk: Any) -> tuple[Any, list[Warning]]:
        """Return the result, and the warnings, which would be lost in another process."""
        recorder = collecting(from_others=_process() != self.process)
        with recorder as caught, config_context(**self.config), single_threaded(), serial_blas():
            return self.task(chunk), caught


def _process() -> tuple[str, int]:
    """Containers on different machines often have one process number."""
    return platform.node(), os.getpid()


def _unwrap(result: _Result, caught: list[Warning]) -> _Result:
    for warning in caught:
        warn(warning)
    return result


def dask_client() -> Any:
    """Return the client of joblib's Dask backend, if that is in use."""
    return getattr(get_active_backend()[0], "client", None)


def send_once(client: Any, data: Any) -> Any:
    """Make the data a task's result, which the scheduler can restore. Scattered data dies with its worker."""
    import dask

    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
        return client.submit(_Parcel(data).open, pure=False)


@dataclass
class _Parcel:
    """Keeps Dask from looking into the data."""

    data: Any

    def open(self) -> Any:
        return self.data
