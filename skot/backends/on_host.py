"""Functions of the last axis that NumPy computes, made differentiable for PyTorch and JAX."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import array_api_compat as compat

from skot._arrays import beside, is_abstract, is_traced, namespace, template, to_host, without_gradient
from skot._typing import Array
from skot.backends.autodiff import refuse_second_derivative


def through_host(
    function: Callable[[Array], Array], pull_back: Callable[[Array, Array], Array], values: Any
) -> Any:
    """Apply a function that keeps the shape, and treats the leading axes as a batch.

    `pull_back` takes the values and the output's cotangent, and returns that of the values.
    """
    values = namespace(values).astype(values, template(values).dtype, copy=False)
    if compat.is_torch_array(values):
        return _torch_function().apply(function, pull_back, values)
    if not is_traced(values):
        return _called(function, values)
    jax = sys.modules["jax"]

    def on_host(task: Callable[..., Array], *arrays: Any) -> Any:
        if not any(map(is_abstract, arrays)):
            return _called(task, *arrays)
        shaped = jax.ShapeDtypeStruct(values.shape, values.dtype)
        return jax.pure_callback(
            lambda *numbers: task(*map(to_host, numbers)).astype(shaped.dtype),
            shaped,
            *arrays,
            vmap_method="broadcast_all",
        )

    backward = jax.custom_jvp(lambda x, cotangent: on_host(pull_back, x, cotangent))
    backward.defjvp(refuse_second_derivative)
    forward = jax.custom_vjp(lambda x: on_host(function, x))
    forward.defvjp(lambda x: (forward(x), x), lambda x, cotangent: (backward(x, cotangent),))
    return forward(values)


def _called(function: Callable[..., Array], *arrays: Any) -> Any:
    like = template(*arrays)
    return beside(function(*(to_host(without_gradient(one)) for one in arrays)), like, like.dtype)


@cache
def _torch_function() -> Any:
    torch = sys.modules["torch"]

    def forward(function: Any, pull_back: Any, *tensors: Any) -> Any:
        return _called(function, *tensors)

    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        context.pull_back = inputs[1]
        context.save_for_backward(inputs[2])

    def backward(context: Any, cotangent: Any) -> Any:
        if context.pull_back is None:
            refuse_second_derivative()
        return None, None, _torch_function().apply(context.pull_back, None, *context.saved_tensors, cotangent)

    def jvp(*_: Any) -> None:
        raise ValueError("This function has no forward-mode derivative: use backward().")

    def vmap(info: Any, axes: tuple[Any, ...], function: Any, pull_back: Any, *tensors: Any) -> Any:
        stacked = [
            one.expand(info.batch_size, *one.shape) if axis is None else one.movedim(axis, 0)
            for one, axis in zip(tensors, axes[2:], strict=True)
        ]
        return _torch_function().apply(function, pull_back, *stacked), 0

    methods = {one.__name__: staticmethod(one) for one in (forward, setup_context, backward, jvp, vmap)}  # type: ignore[arg-type]
    return type("OnHost", (torch.autograd.Function,), methods)
