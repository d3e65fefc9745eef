"""Threads inside one solve: a persistent pool that runs `nogil` kernels over blocks of rows."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import joblib
from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController

from skot.backends.compiled.first_call import grace

# Waking a thread costs about as much as a pass over this many entries.
MIN_PARALLEL_ENTRIES = 2**17
# For a BLAS that threadpoolctl cannot ask, such as Apple's.
_OMP_THREADS_AT_START = os.environ.get("OMP_NUM_THREADS", "")

_Item = TypeVar("_Item")


class _State:
    """The pool, and the limits that BLAS had before some thread of ours held it to one."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="skot")
        self.lock = threading.Lock()
        self.blas_threads: list[int] | None = None


_state = _State()
_alone = ContextVar("skot_single_threaded", default=False)


def _reset_after_fork() -> None:
    global _state
    if _state.blas_threads:
        for library, count in zip(_blas().lib_controllers, _state.blas_threads, strict=True):
            library.set_num_threads(count)
    _state = _State()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@cache
def _cpu_count() -> int:
    return joblib.cpu_count()


def _blas_threads() -> list[int]:
    return [library.get_num_threads() or 1 for library in _blas().lib_controllers]


def thread_count() -> int:
    """Use as many threads as BLAS may, so that joblib workers and `threadpool_limits` shrink the pool."""
    if _alone.get():
        return 1
    with _state.lock:
        limits = [_cpu_count(), *(_state.blas_threads or _blas_threads())]
    # BLAS has read OMP_NUM_THREADS at its start. A later value is for child processes, as Dask sets it.
    for value in (_OMP_THREADS_AT_START * (len(limits) == 1), os.environ.get("NUMBA_NUM_THREADS", "")):
        if value.isdigit():
            limits.append(int(value))
    return max(min(limits), 1)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep the calling thread from using the pool, because other threads are at work beside it."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: its idle workers spin, and would take the cores from ours.

    The limit is process-wide, and threadpoolctl lets only the thread that set it take it back. So one thread
    at a time holds it, for its own call, and others that come meanwhile do nothing.
    """
    state = _state
    with ExitStack() as stack:
        with state.lock:
            if state.blas_threads is None and max(before := _blas_threads(), default=1) > 1:
                limit = ExitStack()
                limit.enter_context(_blas().limit(limits=1))
                state.blas_threads = before
                stack.callback(_release_blas, state, limit)
                if max(_blas_threads()) > 1:  # Another library's thread is in control.
                    limit.close()
        yield


def _release_blas(state: _State, limit: ExitStack) -> None:
    with state.lock:
        state.blas_threads = None
        limit.close()


def row_slices(n_rows: int, n_slices: int) -> list[slice]:
    """Split the rows into at most `n_slices` nearly equal runs."""
    step = -(-n_rows // n_slices)
    return [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]


def map_and_sum(
    task: Callable[[_Item], tuple[Any, Any]], items: Sequence[_Item], n_threads: int
) -> tuple[list[Any], Any]:
    """Run `task` on each item; return the list of its first outputs and the sum of its second ones.

    Each thread has a fixed share, so sums are reproducible. The caller takes one share and so comes
    back to Python after each item, where Ctrl-C can reach it. Tasks cannot use the pool themselves: with
    all its threads waiting on it, none would be left to work.
    """
    kept: list[Any] = [None] * len(items)
    n_threads = min(n_threads, len(items))
    stopped = False

    def run_share(first: int) -> Any:
        total = 0
        for index in range(first, len(items), n_threads):
            if stopped:
                break
            kept[index], term = task(items[index])
            total += term
        return total

    def run_share_alone(first: int) -> Any:
        with single_threaded():
            return run_share(first)

    def run_in_pool(first: int) -> Any:
        token = grace.set(callers_grace)
        try:
            with config_context(working_memory=budget):  # scikit-learn keeps its settings by thread.
                return run_share_alone(first)
        finally:
            grace.reset(token)

    if n_threads <= 1 or _alone.get():
        return kept, sum(map(run_share, range(n_threads)))
    budget = get_config()["working_memory"]
    callers_grace = grace.get()
    with serial_blas():
        try:
            futures = [_submit(run_in_pool, first) for first in range(1, n_threads)]
            total = run_share_alone(0)
            for first, future in enumerate(futures, 1):
                # A share that no thread has begun is quicker done than waited for.
                total += run_share_alone(first) if future.cancel() else future.result()
            return kept, total
        finally:
            stopped = True


def _submit(task: Callable[[int], Any], share: int) -> Future[Any]:
    try:
        return _state.pool.submit(task, share)
    except RuntimeError as error:
        if "shutdown" not in str(error):
            raise
        return Future()  # The main thread has ended, and the pool with it. This will never begin.
