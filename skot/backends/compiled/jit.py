"""How kernels are compiled: on first use, without the GIL, and cached on disk.

A kernel that Python calls writes into arrays it is given. If it returned new ones, a Ctrl-C that arrived
meanwhile would surface as a SystemError.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from skot._typing import Array
from skot.backends.compiled.cache import attach_cache


def _compiler(fastmath: set[str] | bool, **extra: bool) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def compile_lazily(function: Callable[..., Any]) -> Callable[..., Any]:
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            return np.errstate(all="ignore")(function)
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath, **extra}
        kernel = numba.njit(**options)(function)
        attach_cache(kernel)
        return kernel

    return compile_lazily


# Sums may be reordered, which lets them vectorise. Infinities keep their meaning: they forbid pairs.
vectorised = _compiler({"reassoc", "contract", "nsz"})
# Arithmetic exactly as written.
strict = _compiler(False)
# The same, for kernels that allocate nothing. Counting references to arrays would slow small calls.
uncounted = _compiler(False, _nrt=False, forceinline=True)


def frozen(array: Array) -> Array:
    """Return a read-only view. Numba types those apart, so freezing all spares it a second compilation."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view
