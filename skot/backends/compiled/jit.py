"""How kernels are compiled: on first use, without the GIL, and cached on disk.

A kernel that Python calls writes into arrays it is given. If it returned new ones, a Ctrl-C that arrived
meanwhile would surface as a SystemError.
"""

import time
from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property, partial
from typing import Any

import numba
import numpy as np

from skot._typing import Array
from skot.backends.compiled import first_call
from skot.backends.compiled.cache import attach_cache, is_compiled, note_sources
from skot.backends.compiled.parts import Part, definition_of

_IS_DISABLED = numba.config.DISABLE_JIT  # type: ignore[attr-defined]
_is_in_python = ContextVar("skot_is_in_python", default=False)


class Kernel(Part):
    """A function that Python calls in its compiled form, and that other kernels take in as a part."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self.options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        super().__init__(function, definition_of(function, self.options))
        note_sources(function)

    @cached_property
    def dispatcher(self) -> Any:
        dispatcher = numba.njit(**self.options)(self.plain)
        dispatcher.is_skot_kernel = True
        attach_cache(dispatcher)
        return dispatcher

    def __call__(self, *arguments: Any) -> Any:
        if _is_in_python.get():
            return self.plain(*arguments)
        if not (_IS_DISABLED or self._is_quicker_in_python()):
            return self.dispatcher(*arguments)
        token = _is_in_python.set(True)
        try:
            with np.errstate(all="ignore"):
                return self.plain(*arguments)
        finally:
            _is_in_python.reset(token)

    def _is_quicker_in_python(self) -> bool:
        grace = first_call.grace.get()
        if grace is None or time.monotonic() > grace.end or is_compiled(self.dispatcher):
            return False
        grace.was_used = True
        return True

    def __reduce__(self) -> str:
        return self.plain.__qualname__


# Sums may be reordered, which lets them vectorise. Infinities keep their meaning: they forbid pairs.
vectorised = partial(Kernel, fastmath={"reassoc", "contract", "nsz"})
# Arithmetic exactly as written, and so the same as in Python.
strict = partial(Kernel, fastmath=False)
# The same, for kernels that allocate nothing. Counting references to arrays would slow small calls.
uncounted = partial(Kernel, fastmath=False, _nrt=False, forceinline=True)
# For longer ones, which are not forced inline. Without those counts they compile in half the time.
in_place = partial(Kernel, fastmath=False, _nrt=False)


def frozen(array: Array) -> Array:
    """Return a read-only view. Numba types those apart, so freezing all spares it a second compilation."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view
