"""Numbers whose gradients skot computes itself, made known to PyTorch and JAX.

No iteration is recorded, so memory does not grow with their count. Gradients are computed only if asked for.
"""

import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import array_api_compat as compat
import numpy as np

from skot._arrays import (
    beside,
    is_foreign,
    namespace,
    template,
    wants_gradient,
)
from skot._typing import Array

Gradient = Callable[[int], Array]  # from an input's position


def attach(value: Any, gradient: Gradient, inputs: Sequence[Any]) -> Any:
    """Return the value as a 0-d array like the inputs, which their library can differentiate once."""
    like = template(*inputs)
    xp = namespace(like)
    places = [k for k, one in enumerate(inputs) if wants_gradient(one)]
    number = beside(value if is_foreign(value) else np.asarray(value), like, like.dtype)
    if not places:
        return number

    def pull_back(scale: Any) -> tuple[Any, ...]:
        shaped = [xp.reshape(beside(gradient(k), like, like.dtype), inputs[k].shape) for k in places]
        return tuple(
            xp.astype(scale * values, inputs[k].dtype) for values, k in zip(shaped, places, strict=True)
        )

    varying = [_first_order_only(inputs[k]) for k in places]
    if compat.is_torch_array(like):
        return _torch_function().apply(number, pull_back, *varying)
    function = sys.modules["jax"].custom_vjp(lambda *_: number)
    function.defvjp(lambda *_: (number, None), lambda _, scale: pull_back(scale))
    return function(*varying)


def _first_order_only(values: Any) -> Any:
    """Return the values, such that a second derivative in them is an error instead of a wrong number."""
    if not wants_gradient(values):
        return values
    if compat.is_torch_array(values):
        return _torch_function().apply(values.detach(), lambda scale: (scale,), values)
    jax = sys.modules["jax"]
    guard = jax.custom_jvp(lambda x: x)
    identity = jax.custom_vjp(lambda x: x)
    guard.defjvp(refuse_second_derivative)
    # Only a second derivative differentiates the forward rule.
    identity.defvjp(lambda x: (guard(x), None), lambda _, scale: (scale,))
    return identity(values)


def refuse_second_derivative(*_: Any, **__: Any) -> Any:
    raise ValueError("skot has no second derivatives: do not use create_graph=True or nest jax.grad.")


@cache
def _torch_function() -> Any:
    torch = sys.modules["torch"]

    def forward(context: Any, number: Any, pull_back: Any, *_: Any) -> Any:
        context.pull_back = pull_back
        return number.clone()

    def backward(context: Any, scale: Any) -> Any:
        if torch.is_grad_enabled():
            refuse_second_derivative()
        return None, None, *context.pull_back(scale)

    def jvp(*_: Any) -> None:
        raise ValueError("solve has no forward-mode derivative: use backward(), or a loss of skot.metrics.")

    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward), "jvp": staticmethod(jvp)}
    return type("Envelope", (torch.autograd.Function,), methods)
