"""The memory budget, which is scikit-learn's `working_memory`."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from sklearn import get_config

_GIB = 2**30
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def working_memory() -> float:
    """Return the budget for temporary arrays, in bytes."""
    return get_config()["working_memory"] * 2**20


def require_room(
    what: str, shape: tuple[int, ...], itemsize: int, alternative: str, share: float = 0.5
) -> None:
    """Refuse at once a requested output that is larger than both the budget and this share of the memory."""
    size = math.prod(map(int, shape)) * itemsize
    if size > working_memory() and size > share * min(_physical_memory(), *_caps()):
        raise ValueError(
            f"{what} of shape {shape} would take {size / _GIB:,.1f} GiB of memory. {alternative}"
        )


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows cannot tell.
        return 16 * _GIB


def _caps() -> Iterator[float]:
    """Yield the limits that `ulimit` or a container puts on this process."""
    yield math.inf
    with suppress(ImportError):
        import resource

        limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        yield from (limit for limit in limits if limit > 0)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            yield int(Path(path).read_text())
