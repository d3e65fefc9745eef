"""The memory budget, which is scikit-learn's `working_memory`."""

import math
import os

from sklearn import get_config

_GIB = 2**30


def working_memory() -> float:
    """Return the budget for temporary arrays, in bytes."""
    return get_config()["working_memory"] * 2**20


def require_room(what: str, shape: tuple[int, ...], itemsize: int, alternative: str) -> None:
    """Refuse at once a requested output that is larger than both the budget and half the machine."""
    size = math.prod(map(int, shape)) * itemsize
    if size > max(working_memory(), _physical_memory() / 2):
        raise ValueError(
            f"{what} of shape {shape} would take {size / _GIB:,.1f} GiB of memory. {alternative}"
        )


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows cannot tell.
        return 16 * _GIB
