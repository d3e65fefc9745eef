"""A call at which `torch.compile` stops tracing. It cannot trace the decorator, but does run an import."""

from collections.abc import Callable
from typing import Any

import torch


@torch.compiler.disable
def call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)
