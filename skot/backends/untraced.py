"""Keeping `torch.compile` out of skot's own code, whose NumPy arrays it would replace by tensors."""

import sys
from collections.abc import Callable
from typing import Any


def is_compiling() -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and torch.compiler.is_compiling()


def call_untraced(function: Callable[..., Any], *arguments: Any) -> Any:
    # The compiler may skip this frame, where `is_compiling` is then False, and still trace those below it.
    if "torch._dynamo" not in sys.modules:
        return function(*arguments)
    from skot.backends.graph_break import call

    return call(function, *arguments)
