"""Exports that are imported when they are first used, so that a script pays only for what it calls."""

import dis
import sys
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any

from skot._storage import name_publicly


def lazy_exports(package: str, subpackages: tuple[str, ...] = ()) -> tuple[Callable[..., Any], ...]:
    """Return a package's `__getattr__` and `__dir__`, which make its imports under `if TYPE_CHECKING`."""
    module = sys.modules[package]
    homes = dict(_imports(module))

    def get(name: str) -> Any:
        if name in subpackages:
            return import_module(f"{package}.{name}")
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = name_publicly(getattr(import_module(homes[name]), name), package)
        setattr(module, name, value)
        return value

    return get, lambda: sorted({*vars(module), *module.__all__})


def _imports(module: Any) -> Iterator[tuple[str, str]]:
    """Yield each imported name and its module. A frozen application has the bytecode, but not the source."""
    for instruction in dis.get_instructions(module.__spec__.loader.get_code(module.__name__)):
        if instruction.opname == "IMPORT_NAME":
            home = instruction.argval
        elif instruction.opname == "IMPORT_FROM":
            yield instruction.argval, home
