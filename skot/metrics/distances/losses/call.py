"""From the arguments of a public distance to its value, in the caller's library and known to its autodiff."""

import sys
from contextlib import nullcontext
from typing import Any

import array_api_compat as compat
import numpy as np

from skot._arrays import first_foreign, is_foreign, is_traced, namespace, template
from skot._validation import check_option
from skot.backends import BACKENDS
from skot.backends.untraced import call_untraced, is_compiling
from skot.metrics.distances.base import Distance
from skot.metrics.distances.losses.arguments import as_arrays, batch_shapes, broadcast, has_batch_axis
from skot.metrics.distances.losses.engine import evaluate

# For one pair without a gradient, these give a float whatever the library, as released programs expect.
_GIVE_FLOATS = "energy", "mmd"


def call_loss(kind: Any, parameters: dict[str, Any], backend: str, X: Any, Y: Any, a: Any, b: Any) -> Any:
    """`kind` is a class of `Distance`. All up to the operator is code that `torch.compile` can follow."""
    if is_compiling():
        from skot.metrics.distances.losses import torch_operator

        if torch_operator.can_take(parameters, X, Y, a, b):
            return torch_operator.call(kind.name, parameters, backend, X, Y, a, b)
    return call_untraced(_call_eagerly, kind, parameters, backend, X, Y, a, b)


def _call_eagerly(kind: Any, parameters: dict[str, Any], backend: str, *given: Any) -> Any:
    distance: Distance = kind(**parameters)
    check_option(backend, "backend", BACKENDS)
    is_batch = has_batch_axis(given[0]) or has_batch_axis(given[1])
    is_differentiated = any(map(_is_differentiated, given))
    gives_float = not any(map(is_foreign, given)) or (distance.name in _GIVE_FLOATS and not is_differentiated)
    if gives_float and not is_batch and backend in ("auto", "numba"):
        return distance.of_samples(*given)
    if not is_batch and (unmixed := distance.unmixed(*given[:2]))[0] is not distance:
        distance, given = unmixed[0], (*unmixed[1:], *given[2:])
    # Inside jax.jit, even constants would become tracers at their first operation.
    is_constant = not is_differentiated and any(map(compat.is_jax_array, given))
    with sys.modules["jax"].ensure_compile_time_eval() if is_constant else nullcontext():
        values = _values(distance, backend, given, is_differentiated)
        return values if is_batch else float(values[0]) if gives_float else values[0]


def _is_differentiated(values: Any) -> bool:
    if not compat.is_torch_array(values):
        return is_traced(values)
    from skot.metrics.distances.losses.torch_function import needs_slope

    return needs_slope(values)


def _values(distance: Distance, backend: str, given: tuple[Any, ...], is_differentiated: bool) -> Any:
    like = np.empty(0) if first_foreign(*given) is None else template(*given)
    arrays = as_arrays(*given)
    stacks = [
        broadcast(namespace(one), one, shape)
        for one, shape in zip(arrays, batch_shapes(*arrays), strict=True)
    ]
    if not is_differentiated and not compat.is_torch_array(like):
        return evaluate(distance, backend, stacks, (False,) * 4, like).values
    if compat.is_torch_array(like):
        from skot.metrics.distances.losses.torch_function import differentiable_by_torch

        return differentiable_by_torch(distance, backend, stacks, like)
    from skot.metrics.distances.losses.jax_function import differentiable_by_jax

    return differentiable_by_jax(distance, backend, stacks, like)
