"""The disk cache of compiled kernels.

Numba's own checks only a kernel's file, though the machine code holds its callees and constants too. It also
keeps a shared index, which two processes can corrupt between them. Here each compiled signature is one file,
named by all that went into it, and a file that cannot be read or written only costs a compilation.
"""

import hashlib
import inspect
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_CHECKSUM_BYTES = 32
_digests: dict[str, str] = {}  # of the sources, by module
_modules_with_kernels: set[str] = set()


def note_sources(function: Callable[..., Any]) -> None:
    """Read the sources that are loaded by now, lest a later upgrade file this code under the new ones."""
    if function.__module__ in _modules_with_kernels:
        return
    _modules_with_kernels.add(function.__module__)
    for name in [name for name in list(sys.modules) if name.startswith("skot.") and name not in _digests]:
        with suppress(OSError, TypeError):
            _digests[name] = hashlib.sha256(Path(inspect.getfile(sys.modules[name])).read_bytes()).hexdigest()


def attach_cache(kernel: Any) -> None:
    """Give a Numba dispatcher our cache, if its source is known and some folder can be written."""
    if kernel.py_func.__module__ in _digests:
        with suppress(RuntimeError):
            kernel._cache = _KernelCache(kernel.py_func)


def is_compiled(kernel: Any) -> bool:
    """Tell whether a dispatcher has some signature, in memory or on disk."""
    cache = kernel._cache
    return bool(kernel.overloads) or (isinstance(cache, _KernelCache) and cache._cache_file.has_any())


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _KernelFiles(function, Path(self.cache_path))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # The disk is full, or the folder has gone.
            super().save_overload(signature, compiled)


class _KernelFiles:
    """Stands in for Numba's index and data files."""

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self.function = function
        self.folder = folder
        module = function.__module__.rpartition(".")[2]
        self.stem = f"{module}.{function.__name__}.{sys.implementation.cache_tag}"

    @cached_property
    def version(self) -> str:
        ingredients = {numba.__version__, *(_digests[f"{__package__}.{name}"] for name in ("jit", "parts"))}
        _collect(self.function, ingredients)
        return _short_hash(sorted(ingredients))

    def _path(self, key: Any) -> Path:
        """Numba's key holds the signature and the processor."""
        return self.folder / f"{self.stem}.{self.version}.{_short_hash(key)}.nbc"

    def has_any(self) -> bool:
        return any(self.folder.glob(f"{self.stem}.{self.version}.*.nbc"))

    def load(self, key: Any) -> Any:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        stored_key, compiled = pickle.loads(payload)
        return compiled if stored_key == key else None

    def save(self, key: Any, compiled: Any) -> None:
        payload = dumps((key, compiled))
        draft = self.folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)
        self._remove(keep=f"{self.stem}.{self.version}.")

    def flush(self) -> None:
        self._remove(keep=None)

    def _remove(self, keep: str | None) -> None:
        for path in self.folder.glob(f"{self.stem}.*.nbc"):
            if keep is None or not path.name.startswith(keep):
                path.unlink(missing_ok=True)


def _collect(value: Any, ingredients: set[str]) -> None:
    """Add the source of a function or class of ours, and the sources or values of all that it names."""
    value = inspect.unwrap(value)
    if not (inspect.isfunction(value) or inspect.isclass(value)) or not value.__module__.startswith("skot."):
        return
    module = sys.modules[value.__module__]
    entry = f"{value.__module__}.{value.__name__} {_digests.get(value.__module__)}"
    if entry in ingredients:
        return
    ingredients.add(entry)
    for annotation in inspect.get_annotations(value).values():
        _collect(annotation, ingredients)
    for name in _names(value.__code__) if inspect.isfunction(value) else ():
        found = vars(module).get(name)
        is_dtype = isinstance(found, type) and found.__module__ == "numpy"
        if is_dtype or isinstance(found, int | float | tuple | np.ndarray):
            ingredients.add(f"{value.__module__}.{name} = {found!r}")
        else:
            _collect(found, ingredients)


def _names(code: Any) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if inspect.iscode(inner)))


def _short_hash(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
