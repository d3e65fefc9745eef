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
    first_foreign,
    is_abstract,
    is_foreign,
    template,
    to_host,
    wants_gradient,
    without_gradient,
)
from skot._typing import Array

Gradient = Callable[[int], Array]  # from an input's position


def attach(value: float, gradient: Gradient, inputs: Sequence[Any]) -> Any:
    """Return the value as a 0-d array like the inputs, which their library can differentiate once."""
    like = template(*inputs)
    places = [k for k, one in enumerate(inputs) if wants_gradient(one)]
    number = beside(np.asarray(value), like, like.dtype)
    if not places:
        return number

    def pull_back(scale: Any) -> tuple[Any, ...]:
        shaped = ((gradient(k).reshape(inputs[k].shape), inputs[k].dtype) for k in places)
        placed = [(beside(values, like, like.dtype), dtype) for values, dtype in shaped]
        return tuple(beside(scale * values, like, dtype) for values, dtype in placed)

    varying = [first_order_only(inputs[k]) for k in places]
    if compat.is_torch_array(like):
        return _torch_function().apply(number, pull_back, *varying)
    function = sys.modules["jax"].custom_vjp(lambda *_: number)
    function.defvjp(lambda *_: (number, None), lambda _, scale: pull_back(scale))
    return function(*varying)


def first_order_only(values: Any) -> Any:
    """Return the values, such that a second derivative in them is an error instead of a wrong number."""
    if not wants_gradient(values):
        return values
    if compat.is_torch_array(values):
        return _torch_function().apply(values.detach(), lambda scale: (scale,), values)
    jax = sys.modules["jax"]
    guard = jax.custom_jvp(lambda x: x)
    identity = jax.custom_vjp(lambda x: x)
    guard.defjvp(_refuse_second_derivative)
    # Only a second derivative differentiates the forward rule.
    identity.defvjp(lambda x: (guard(x), None), lambda _, scale: (scale,))
    return identity(values)


def _refuse_second_derivative(*_: Any) -> None:
    raise ValueError("skot has no second derivatives: do not use create_graph=True or nest jax.grad.")


@cache
def _torch_function() -> Any:
    torch = sys.modules["torch"]

    def forward(context: Any, number: Any, pull_back: Any, *_: Any) -> Any:
        context.pull_back = pull_back
        return number.clone()

    def backward(context: Any, scale: Any) -> Any:
        if torch.is_grad_enabled():
            _refuse_second_derivative()
        return None, None, *context.pull_back(scale)

    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    return type("Envelope", (torch.autograd.Function,), methods)


def differentiable(function: Callable[..., tuple[float, Gradient]], *inputs: Any) -> Any:
    """Call a function that gives a value and its gradient. Foreign inputs get a differentiable 0-d array."""
    if any(map(is_abstract, inputs)):
        return _compiled_by_jax(function, inputs)
    is_kept = any(map(wants_gradient, inputs))
    value, gradient = function(*map(_snapshot if is_kept else without_gradient, inputs))
    return value if first_foreign(*inputs) is None else attach(value, gradient, inputs)


def _snapshot(values: Any) -> Any:
    """An optimiser may change the caller's arrays in place before the gradient is asked for."""
    if compat.is_torch_array(values):
        return values.detach().clone()
    return values.copy() if isinstance(values, np.ndarray) else without_gradient(values)


def _compiled_by_jax(function: Callable[..., tuple[float, Gradient]], inputs: Sequence[Any]) -> Any:
    """Under `jax.jit` there are no numbers yet, so the function is called back on the host when there are."""
    jax = sys.modules["jax"]
    like = template(*inputs)
    places = [k for k, one in enumerate(inputs) if is_foreign(one)]

    def call(arrays: Sequence[Any], wanted: Sequence[int]) -> Any:
        def on_host(*given: Any) -> list[Array]:
            known = dict(zip(places, map(to_host, given), strict=True))
            value, gradient = function(*(known.get(k, one) for k, one in enumerate(inputs)))
            slopes = [gradient(places[k]).reshape(given[k].shape).astype(given[k].dtype) for k in wanted]
            return [np.asarray(value, like.dtype), *slopes]

        gradient_shapes = [jax.ShapeDtypeStruct(arrays[k].shape, arrays[k].dtype) for k in wanted]
        shapes = [jax.ShapeDtypeStruct((), like.dtype), *gradient_shapes]
        return jax.pure_callback(on_host, shapes, *arrays, vmap_method="sequential")

    def forward(*arrays: Any) -> tuple[Any, Any]:
        wanted = [k for k, one in enumerate(arrays) if one.perturbed]
        value, *slopes = call([one.value for one in arrays], wanted)
        return value, dict(zip(wanted, slopes, strict=True))

    def backward(slopes: Any, scale: Any) -> tuple[Any, ...]:
        scaled = {k: (scale * slope).astype(slope.dtype) for k, slope in slopes.items()}
        return tuple(map(scaled.get, range(len(places))))

    wrapped = jax.custom_vjp(lambda *arrays: call(arrays, [])[0])
    wrapped.defvjp(forward, backward, symbolic_zeros=True)
    return wrapped(*(inputs[k] for k in places))
