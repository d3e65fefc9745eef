"""Warnings that point at the caller's own line, however deep they arise, and that workers send home."""

import math
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

from sklearn.exceptions import ConvergenceWarning

_PASSED_OVER = ("skot", "sklearn", "joblib", "contextlib", "functools")

_collected: ContextVar[list[Warning] | None] = ContextVar("skot_warnings", default=None)


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    if (collected := _collected.get()) is not None:
        collected.append(message if isinstance(message, Warning) else category(message))
        return
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_unconverged(message: str) -> None:
    warn(message, ConvergenceWarning)


def warn_if_overflowed(value: float) -> None:
    if math.isinf(value):
        warn("The value overflows float64, though the plan does not. Scale the masses or the cost down.")


@contextmanager
def collecting(*, from_others: bool = False) -> Iterator[list[Warning]]:
    """List this thread's warnings in place of issuing them: ours, and on request other libraries' too."""
    collected: list[Warning] = []
    token = _collected.set(collected)
    try:
        with ExitStack() as stack:
            if from_others:
                stack.enter_context(_diversion.held())
            yield collected
    finally:
        _collected.reset(token)


class _Diversion:
    """One `catch_warnings` for all the threads that need it. It is process-wide, so one each would race."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.n_holders = 0
        self.stack = ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self.lock:
            if not self.n_holders:
                self.stack.enter_context(warnings.catch_warnings(action="always"))
                warnings.showwarning = partial(_divert, warnings.showwarning)
            self.n_holders += 1
        try:
            yield
        finally:
            with self.lock:
                self.n_holders -= 1
                if not self.n_holders:
                    self.stack.close()


def _divert(show: Any, message: Warning, *details: Any) -> None:
    if (collected := _collected.get()) is None:
        show(message, *details)
    else:
        collected.append(message)


_diversion = _Diversion()
