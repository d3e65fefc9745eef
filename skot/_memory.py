"""The memory budget, which is scikit-learn's `working_memory`."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from sklearn import get_config

_GIB = 2**30
# A solver holds about so many copies of its rows: checked, centred, transposed and moved.
_DENSE_COPIES = 4
# A run of so many rows keeps temporaries small, and outweighs a data frame's overhead for each column.
_RUN_ROWS = 2**14
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIPS = Path("/proc/self/cgroup")


def working_memory() -> float:
    """Return the budget for temporary arrays, in bytes."""
    return get_config()["working_memory"] * 2**20


def row_runs(n_rows: int) -> list[slice]:
    """Split the rows of a table into runs that are moved one at a time. No rows make one empty run."""
    return [slice(start, min(start + _RUN_ROWS, n_rows)) for start in range(0, max(n_rows, 1), _RUN_ROWS)]


def require_room(
    what: str, shape: tuple[int, ...], itemsize: int, alternative: str, share: float = 0.5
) -> None:
    """Refuse at once a requested output that is larger than both the budget and this share of the memory."""
    size = math.prod(map(int, shape)) * itemsize
    if size > working_memory() and size > share * min(_physical_memory(), *_caps()):
        raise ValueError(
            f"{what} of shape {shape} would take {size / _GIB:,.1f} GiB of memory. {alternative}"
        )


def can_densify(rows: Any) -> bool:
    return _DENSE_COPIES * math.prod(map(int, rows.shape)) * 8 <= working_memory()


def densified(rows: Any, name: str) -> Any:
    require_dense_room(rows, name)
    return rows.toarray()


def require_dense_room(rows: Any, name: str) -> None:
    """Refuse sparse rows at once if working on a dense copy would pass the budget."""
    if not can_densify(rows):
        size = math.prod(map(int, rows.shape)) * 8 / _GIB
        raise ValueError(
            f"{name} is sparse, and this call would make it dense: {size:,.2f} GiB for its shape "
            f"{rows.shape}, in several copies. AdaptedClassifier, AdaptedRegressor, shift_report and "
            "solve(PointCloud(X, Y)) keep sparse rows as they are. Else reduce them first, as with "
            "TruncatedSVD; or call toarray(), or raise scikit-learn's working_memory, if there is room."
        )


def _physical_memory() -> float:
    if sys.platform == "win32":
        # MEMORYSTATUSEX: its own length and the load in the first word, then the total.
        status = (ctypes.c_uint64 * 8)(64)
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf
    if sys.platform == "darwin":
        total = ctypes.c_uint64()
        length = ctypes.c_size_t(ctypes.sizeof(total))
        sysctl = ctypes.CDLL(None).sysctlbyname
        failed = sysctl(b"hw.memsize", ctypes.byref(total), ctypes.byref(length), None, ctypes.c_size_t(0))
        return math.inf if failed else total.value
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _caps() -> Iterator[float]:
    """Yield the limits that `ulimit`, a container or a job scheduler puts on this process."""
    yield math.inf
    with suppress(ImportError):
        import resource

        limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        yield from (limit for limit in limits if limit > 0)
    for path in _cgroup_limit_files():
        with suppress(OSError, ValueError):  # No limit is written "max".
            yield int(path.read_text())


def _cgroup_limit_files() -> Iterator[Path]:
    """Yield those of the process's group and of each above it: Slurm limits the job, not the task."""
    groups = {"": "/", "memory": "/"}  # by controller; version 2 names none
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group_path = Path(groups[controller].lstrip("/"))
        yield from (_CGROUPS / controller / level / name for level in (group_path, *group_path.parents))
