"""What spares a newcomer the wait for the compiler, or else explains it."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from numba.core import event

# A process runs kernels as Python for so many seconds and calls at most. More work repays compiling.
_PYTHON_SECONDS, _PYTHON_CALLS = 4.0, 8
_SILENT_SECONDS = 3.0


class _Allowance:
    seconds = _PYTHON_SECONDS
    calls = _PYTHON_CALLS


@dataclass
class Grace:
    """The time until which kernels that are not yet compiled run as Python."""

    end: float
    was_used: bool = False


grace: ContextVar[Grace | None] = ContextVar("skot_grace", default=None)


@contextmanager
def uncompiled_if_quick(seconds: float) -> Iterator[None]:
    """Run the kernels that are not yet compiled as Python, if that should take only so many `seconds`."""
    if seconds > _Allowance.seconds or _Allowance.calls <= 0 or grace.get():
        yield
        return
    started = time.monotonic()
    token = grace.set(granted := Grace(started + _Allowance.seconds))
    try:
        yield
    finally:
        grace.reset(token)
        if granted.was_used:
            _Allowance.calls -= 1
            _Allowance.seconds -= time.monotonic() - started


class _Notice(event.Listener):
    """Prints one line, once a process has waited a few seconds in all for our kernels."""

    def __init__(self) -> None:
        self.seconds_left = _SILENT_SECONDS
        self.is_wanted = True
        self.timer: threading.Timer | None = None

    def on_start(self, started: Any) -> None:
        if self.is_wanted and _is_ours(started):
            self.started = time.monotonic()
            self.timer = threading.Timer(self.seconds_left, self._say)
            self.timer.daemon = True
            self.timer.start()

    def on_end(self, ended: Any) -> None:
        if self.timer is not None and _is_ours(ended):
            self.timer.cancel()
            self.timer = None
            self.seconds_left -= time.monotonic() - self.started

    def _say(self) -> None:
        self.is_wanted = False
        print(
            "[skot] Compiling kernels for this processor. That happens once: they are then cached on disk. "
            "`python -m skot.precompile` does it ahead.",
            file=sys.stderr,
            flush=True,
        )


def _is_ours(compilation: Any) -> bool:
    return getattr(compilation.data["dispatcher"], "is_skot_kernel", False)


notice = _Notice()
event.register("numba:compile", notice)


@contextmanager
def compiling_at_once() -> Iterator[None]:
    """Compile whatever is called, and say nothing of it."""
    before = _Allowance.calls, notice.is_wanted
    _Allowance.calls, notice.is_wanted = 0, False
    try:
        yield
    finally:
        _Allowance.calls, notice.is_wanted = before
