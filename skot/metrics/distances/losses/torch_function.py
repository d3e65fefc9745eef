"""A loss under PyTorch's autograd: backward and forward mode, `torch.func`, and autocast."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from skot._arrays import has_tangent
from skot._warnings import warn
from skot.backends.autodiff import refuse_second_derivative
from skot.metrics.distances.base import Distance
from skot.metrics.distances.losses.batch import Wanted
from skot.metrics.distances.losses.engine import evaluate, is_array


@dataclass(frozen=True)
class _Call:
    distance: Distance
    backend: str
    wanted: Wanted
    dtype: Any
    device: Any
    is_transformed: bool


def is_transformed(values: Any) -> bool:
    """Tell whether `torch.func` has wrapped a tensor. It may then be differentiated without showing it."""
    return isinstance(values, torch.Tensor) and torch._C._functorch.is_functorch_wrapped_tensor(values)


def differentiable_by_torch(distance: Distance, backend: str, stacks: Sequence[Any], like: Any) -> Any:
    tensors = [torch.from_numpy(np.array(one)) if isinstance(one, np.ndarray) else one for one in stacks]
    wanted = tuple(one is not None and one.is_floating_point() and needs_slope(one) for one in tensors)
    call = _Call(distance, backend, wanted, like.dtype, like.device, any(map(is_transformed, tensors)))
    return _Loss.apply(call, *tensors)[0]


def needs_slope(tensor: Any) -> bool:
    return is_transformed(tensor) or has_tangent(tensor) or (tensor.requires_grad and torch.is_grad_enabled())


def without_autocast(device: Any) -> AbstractContextManager[Any]:
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else nullcontext()


def scaled(scale: Any, slope: Any) -> Any:
    """Multiply each pair's slope by its own number."""
    return scale.reshape((-1,) + (1,) * (slope.ndim - 1)) * slope


class _Loss(torch.autograd.Function):
    """Gives the values and then the four slopes, which are all that either mode needs."""

    @staticmethod
    def forward(call: _Call, *tensors: Any) -> tuple[Any, ...]:
        like = torch.empty(0, dtype=call.dtype, device=call.device)
        with without_autocast(call.device):
            values, slopes = evaluate(call.distance, call.backend, tensors, call.wanted, like)
        for tensor, slope in zip(tensors, slopes, strict=True):
            if is_array(slope) and tensor.dtype == torch.float16 and not slope.half().isfinite().all():
                warn("The loss's gradient overflows float16. Scale the points down, or use a wider dtype.")
        return values.clone(), *slopes

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> None:
        context.call, *tensors = inputs
        context.refusals = [None if is_array(one) else one for one in outputs[1:]]
        context.kinds = [None if one is None else (one.device, one.dtype) for one in tensors]
        slopes = [one if is_array(one) else None for one in outputs[1:]]
        context.mark_non_differentiable(*filter(is_array, slopes))
        context.set_materialize_grads(False)
        # Under torch.func, only the values can tell whether a derivative is differentiated again.
        saved = *slopes, outputs[0] if context.call.is_transformed else None
        context.save_for_backward(*saved)
        context.save_for_forward(*saved)

    @staticmethod
    def backward(context: Any, scale: Any, *_: Any) -> tuple[Any, ...]:
        if torch.is_grad_enabled() and not context.call.is_transformed:
            refuse_second_derivative()
        gradients: list[Any] = [None] * 5
        for place, is_needed in enumerate(context.needs_input_grad[1:]):
            if is_needed and scale is not None:
                gradients[1 + place] = scaled(scale, _slope(context, place)).to(*context.kinds[place])
        return tuple(gradients)

    @staticmethod
    def jvp(context: Any, _: Any, *tangents: Any) -> tuple[Any, ...]:
        total = 0
        for place, tangent in enumerate(tangents):
            if tangent is not None and context.call.wanted[place]:
                slope = _slope(context, place)
                total = total + (slope * tangent.to(slope.device, slope.dtype)).flatten(1).sum(1)
        return total, None, None, None, None

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], call: _Call, *tensors: Any) -> tuple[Any, ...]:
        outputs = _Loss.apply(call, *merged(info.batch_size, axes[1:], tensors))
        parted = tuple(one.unflatten(0, (info.batch_size, -1)) if is_array(one) else one for one in outputs)
        return parted, tuple(0 if is_array(one) else None for one in outputs)


def merged(size: int, axes: Sequence[Any], tensors: Sequence[Any]) -> list[Any]:
    """Make the axis that `vmap` maps a part of the batch."""

    def merge(tensor: Any, axis: int | None) -> Any:
        return (tensor.expand(size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)).flatten(0, 1)

    return [None if one is None else merge(one, axis) for one, axis in zip(tensors, axes, strict=False)]


def _slope(context: Any, place: int) -> Any:
    if refusal := context.refusals[place]:
        raise refusal
    *slopes, values = context.saved_tensors
    return slopes[place] if values is None else _Constant.apply(slopes[place], values)


class _Constant(torch.autograd.Function):
    """Passes a slope on, and refuses to be differentiated."""

    generate_vmap_rule = True

    @staticmethod
    def forward(slope: Any, values: Any) -> Any:
        return slope.clone()

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass

    backward = jvp = staticmethod(refuse_second_derivative)
