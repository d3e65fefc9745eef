"""Threads inside one solve: a persistent pool that runs `nogil` kernels over blocks of rows."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

# Waking a thread costs about as much as a pass over this many entries.
MIN_PARALLEL_ENTRIES = 2**17

_Item = TypeVar("_Item")


class _State:
    """The pool, and the count of solves that hold BLAS to one thread."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="skot")
        self.lock = threading.Lock()
        self.holders = 0
        self.blas_threads: list[int] = []


_state = _State()
_alone = ContextVar("skot_single_threaded", default=False)


def _reset_after_fork() -> None:
    global _state
    if _state.holders:
        _set_blas_threads(_state.blas_threads)
    _state = _State()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)


@cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@cache
def _cpu_count() -> int:
    return joblib.cpu_count()


def _get_blas_threads() -> list[int]:
    return [library.get_num_threads() or 1 for library in _blas_libraries()]


def _set_blas_threads(counts: Sequence[int]) -> None:
    for library, count in zip(_blas_libraries(), counts, strict=True):
        library.set_num_threads(count)


def thread_count() -> int:
    """Use as many threads as BLAS may, so that joblib workers and `threadpool_limits` shrink the pool."""
    if _alone.get():
        return 1
    limits = [_cpu_count(), *(_state.blas_threads if _state.holders else _get_blas_threads())]
    for variable in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        if (value := os.environ.get(variable, "")).isdigit():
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
    """Hold BLAS to one thread: its idle workers spin, and would take the cores from ours."""
    state = _state
    with state.lock:
        if not state.holders:
            state.blas_threads = _get_blas_threads()
            _set_blas_threads([1] * len(state.blas_threads))
        state.holders += 1
    try:
        yield
    finally:
        with state.lock:
            state.holders -= 1
            if not state.holders:
                _set_blas_threads(state.blas_threads)


def row_slices(n_rows: int, n_slices: int) -> list[slice]:
    """Split the rows into at most `n_slices` nearly equal runs."""
    step = -(-n_rows // n_slices)
    return [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]


def map_and_sum(
    task: Callable[[_Item], tuple[Any, Any]], items: Sequence[_Item], n_threads: int
) -> tuple[list[Any], Any]:
    """Run `task` on each item; return the list of its first outputs and the sum of its second ones.

    Each thread has a fixed share, so sums are reproducible. The caller takes one share and so comes
    back to Python after each item, where Ctrl-C can reach it.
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

    if n_threads <= 1:
        return kept, run_share(0) if items else 0
    with serial_blas():
        try:
            others = [_state.pool.submit(run_share, first) for first in range(1, n_threads)]
            return kept, run_share(0) + sum(other.result() for other in others)
        finally:
            stopped = True
