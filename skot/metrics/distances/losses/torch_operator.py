"""The operator `torch.ops.skot.loss`, which stands for every loss in the graphs of `torch.compile`."""

from typing import Any

import torch

from skot.metrics.distances.losses.arguments import batch_shapes, broadcast
from skot.metrics.distances.losses.engine import evaluate
from skot.metrics.distances.losses.torch_function import scaled, without_autocast
from skot.metrics.distances.registry import DISTANCES

# `names` lists, with commas, the parameters that `numbers` holds; any other is None. As tensors, the numbers
# can change from call to call without a new graph.
_SCHEMA = (
    "(Tensor X, Tensor Y, Tensor? a, Tensor? b, bool[] wanted, str distance, str backend, str? metric, "
    "str names, Tensor[] numbers) -> (Tensor, Tensor, Tensor, Tensor, Tensor)"
)


def can_take(parameters: dict[str, Any], X: Any, Y: Any, a: Any, b: Any) -> bool:
    """An operator takes only tensors, numbers and strings, and `torch.func` cannot differentiate one."""
    are_tensors = all(
        isinstance(one, torch.Tensor) for one in (X, Y, X if a is None else a, Y if b is None else b)
    )
    are_plain = all(
        value is None or isinstance(value, str if name == "metric" else (int, float))
        for name, value in parameters.items()
    )
    return are_tensors and are_plain and not torch._C._are_functorch_transforms_active()


def call(distance: str, parameters: dict[str, Any], backend: str, *given: Any) -> Any:
    stacks = [broadcast(torch, one, shape) for one, shape in zip(given, batch_shapes(*given), strict=True)]
    wanted = [one is not None and one.requires_grad and torch.is_grad_enabled() for one in given]
    numbers = {
        name: _as_tensor(value)
        for name, value in parameters.items()
        if name != "metric" and value is not None
    }
    if parameters.get("random_state", 0) is None:  # The compiler would merge two calls with the same inputs.
        numbers["random_state"] = torch.randint(2**31 - 1, (), device="cpu")
    settings = distance, backend, parameters.get("metric"), ",".join(numbers), list(numbers.values())
    values = torch.ops.skot.loss(*stacks, wanted, *settings)[0]
    return values if given[0].ndim == 3 or given[1].ndim == 3 else values[0]


def _as_tensor(number: Any) -> Any:
    if isinstance(number, bool):
        return torch.tensor(number, device="cpu")
    # A sum keeps the number symbolic, where a constructor would fix it.
    return (
        torch.zeros((), dtype=torch.int64 if isinstance(number, int) else torch.float64, device="cpu")
        + number
    )


def _nothing_like(*tensors: Any) -> Any:
    is_double = any(one is not None and one.dtype == torch.float64 for one in tensors)
    return tensors[0].new_empty(0, dtype=torch.float64 if is_double else torch.float32)


@torch.library.custom_op("skot::loss", mutates_args=(), schema=_SCHEMA)
def _loss(
    X: Any,
    Y: Any,
    a: Any,
    b: Any,
    wanted: Any,
    distance: str,
    backend: str,
    metric: Any,
    names: str,
    numbers: Any,
) -> tuple[Any, ...]:
    """Return the values and the four slopes, of which those that are not wanted are empty."""
    kind = DISTANCES[distance]
    parameters = dict.fromkeys(kind.parameters()) | {
        name: number.item() for name, number in zip(names.split(","), numbers, strict=False)
    }
    parameters |= {"metric": metric} if "metric" in parameters else {}
    like = _nothing_like(X, Y, a, b)
    with without_autocast(like.device):
        values, slopes = evaluate(kind(**parameters), backend, (X, Y, a, b), tuple(wanted), like)
    for slope in slopes:
        if isinstance(slope, ValueError):
            raise slope
    # Compiled code counts on the layout that `_shapes` has promised.
    outputs = values, *(like if one is None else one for one in slopes)
    return tuple(one.clone(memory_format=torch.contiguous_format) for one in outputs)


@_loss.register_fake
def _shapes(X: Any, Y: Any, a: Any, b: Any, wanted: Any, *_: Any) -> tuple[Any, ...]:
    like = _nothing_like(X, Y, a, b)
    sides = zip((X, Y, a, b), wanted, strict=True)
    return like.new_empty(X.shape[0]), *(
        like.new_empty(one.shape if is_wanted else 0) for one, is_wanted in sides
    )


def _keep_slopes(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
    ctx.wanted = inputs[4]
    ctx.n_numbers = len(inputs[-1])
    ctx.mark_non_differentiable(*output[1:])
    ctx.save_for_backward(*output[1:])


def _backward(context: Any, scale: Any, *_: Any) -> tuple[Any, ...]:
    gradients = []
    for slope, is_wanted, is_needed in zip(
        context.saved_tensors, context.wanted, context.needs_input_grad, strict=False
    ):
        if is_needed and not is_wanted:
            raise ValueError("This loss was traced without gradients: trace it on tensors that require them.")
        gradients.append(scaled(scale, slope) if is_wanted else None)
    return *gradients, *[None] * 5, [None] * context.n_numbers


_loss.register_autograd(_backward, setup_context=_keep_slopes)
