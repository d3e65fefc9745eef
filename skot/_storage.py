"""What keeps pickles readable across releases: public names and a format version."""

import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

FORMAT = 3
_FORMAT_KEY = "_skot_format"

_Exported = TypeVar("_Exported", bound=Callable[..., Any])


def public(module: str) -> Callable[[_Exported], _Exported]:
    """Make a class or function pickle under the module that exports it, so that its file is free to move."""

    def rename(exported: _Exported) -> _Exported:
        exported.__module__ = module
        return exported

    return rename


class Versioned:
    """Pickles without its caches, stamped with the format. Migrations belong in `__setstate__`."""

    def __getstate__(self) -> dict[str, Any]:
        state = {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
        return {**state, _FORMAT_KEY: FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state.pop(_FORMAT_KEY)
        if stored > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {stored}, and this version of skot "
                f"reads formats up to {FORMAT}. Upgrade skot."
            )
        if stored < FORMAT and hasattr(self, "get_params"):
            # A new parameter's default is always what the estimator did before it had that parameter.
            parameters = inspect.signature(type(self)).parameters
            vars(self).update({name: parameter.default for name, parameter in parameters.items()})
        vars(self).update(state)
