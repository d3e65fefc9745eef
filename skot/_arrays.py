"""Arrays of any library: PyTorch, JAX, or whatever else follows the array API. Those are called foreign.

The small operations here are those that the standard lacks. They keep NumPy's own fast forms.
"""

import math
import sys
from typing import Any

import array_api_compat as compat
import numpy as np

from skot._warnings import warn

# Multiples of this, modulo 1, cover the unit interval evenly and never repeat.
GOLDEN_STEP = (math.sqrt(5) - 1) / 2
_PLAIN = np.ndarray | np.generic | float | list | None


def is_foreign(values: Any) -> bool:
    return not isinstance(values, _PLAIN) and (
        is_traced(values) or compat.is_torch_array(values) or hasattr(type(values), "__array_namespace__")
    )


def is_traced(values: Any) -> bool:
    """Whether JAX is transforming the function that these values are an input of."""
    return "jax" in sys.modules and isinstance(values, sys.modules["jax"].core.Tracer)


def is_abstract(values: Any) -> bool:
    """Whether they have no numbers yet, as under `jax.jit`."""
    return is_traced(without_gradient(values))


def wants_gradient(values: Any) -> bool:
    if isinstance(values, _PLAIN):
        return False
    return is_traced(values) or (
        compat.is_torch_array(values) and (values.requires_grad or has_tangent(values))
    )


def has_tangent(tensor: Any) -> bool:
    """Whether PyTorch is differentiating in forward mode."""
    return sys.modules["torch"].autograd.forward_ad.unpack_dual(tensor).tangent is not None


def namespace(values: Any) -> Any:
    return compat.array_namespace(values) if is_foreign(values) else np


def first_foreign(*candidates: Any) -> Any:
    """Return the first foreign array, or None. All must be from one library."""
    if not (found := list(filter(is_foreign, candidates))):
        return None
    if len(names := sorted({namespace(one).__name__ for one in found})) > 1:
        raise ValueError(f"The arrays come from different libraries: {' and '.join(names)}.")
    return found[0]


def without_gradient(values: Any) -> Any:
    if isinstance(values, _PLAIN):
        return values
    if is_traced(values):
        return sys.modules["jax"].lax.stop_gradient(values)
    return values.detach() if compat.is_torch_array(values) else values


def warn_if_gradient_is_lost(*arrays: Any) -> None:
    tensors = [one for one in arrays if compat.is_torch_array(one)]
    if any(
        has_tangent(one) or (one.requires_grad and sys.modules["torch"].is_grad_enabled()) for one in tensors
    ):
        warn("No gradient flows through this call. To silence this, pass it tensor.detach().")


def to_host(values: Any, quietly: bool = False) -> Any:
    """Return a foreign array as NumPy's, sharing its memory if that is the CPU's. Leave anything else."""
    if not is_foreign(values):
        return values
    if is_traced(values):
        raise ValueError(
            "This call cannot take a JAX tracer. jax.grad works through solve and the Sinkhorn, Wasserstein, "
            "sliced, Gaussian, energy and MMD losses, and jax.jit through those losses."
        )
    if not quietly:
        warn_if_gradient_is_lost(values)
    xp = namespace(values)
    if xp.isdtype(values.dtype, "real floating") and xp.finfo(values.dtype).bits < 32:
        values = xp.astype(values, xp.float32)
    if compat.is_torch_array(values):
        return values.detach().cpu().numpy()
    if compat.is_array_api_strict_namespace(xp):
        values = values.to_device(xp.__array_namespace_info__().default_device())
    return np.asarray(values) if compat.is_jax_array(values) else np.from_dlpack(values, device="cpu")


def device_of(values: Any) -> Any:
    """None is JAX's default device, which also stands for an array that is split over several."""
    if is_traced(values) or (compat.is_jax_array(values) and len(values.devices()) > 1):
        return None
    return compat.device(values)


def beside(values: Any, like: Any, dtype: Any = None) -> Any:
    """Return the values in the library and on the device of `like`. Without one, on the host."""
    xp = namespace(like)
    if xp is np:
        return np.asarray(to_host(values), dtype)
    if namespace(values) is not xp:
        values = to_host(values)
        if dtype is not None and dtype == xp.float32:  # The device may have no float64.
            with np.errstate(over="ignore"):
                values = np.asarray(values, np.float32)
        values = xp.asarray(np.require(values, requirements=["C", "W"]), device=device_of(like))
    return values if dtype is None else xp.astype(values, dtype, copy=False)


def template(*arrays: Any) -> Any:
    """Return an empty array that stands for the foreign ones' library, device and widest floating dtype.

    That is at least float32, since sums in half precision soon overflow.
    """
    like = first_foreign(*arrays)
    xp = namespace(like)
    device = device_of(like)
    dtypes = [one.dtype for one in arrays if is_foreign(one) and xp.isdtype(one.dtype, "real floating")]
    dtypes = dtypes or [xp.__array_namespace_info__().default_dtypes(device=device)["real floating"]]
    return xp.zeros(0, dtype=max(xp.float32, *dtypes, key=lambda one: xp.finfo(one).bits), device=device)


def full(like: Any, value: float, shape: Any = None) -> Any:
    if isinstance(like, np.ndarray):
        return np.full(like.shape if shape is None else shape, value, np.float64)
    xp = namespace(like)
    shape = like.shape if shape is None else shape
    return xp.full(shape, float(value), dtype=xp.float64, device=device_of(like))


def total(values: Any, where: Any = True) -> float:
    if isinstance(values, np.ndarray):
        return float(values.sum(where=where))
    xp = namespace(values)
    return float(xp.sum(values if where is True else xp.where(where, values, 0.0)))


def highest(values: Any, where: Any = True, initial: float = -math.inf) -> float:
    if isinstance(values, np.ndarray):
        return float(values.max(where=where, initial=initial))
    xp = namespace(values)
    return max(float(xp.max(values if where is True else xp.where(where, values, initial))), initial)


def lowest(values: Any, where: Any = True) -> float:
    return -highest(-values, where)


def anywhere(condition: Any) -> bool:
    return bool(
        np.count_nonzero(condition)
        if isinstance(condition, np.ndarray)
        else namespace(condition).any(condition)
    )


def at_least(values: Any, floor: float) -> Any:
    if isinstance(values, np.ndarray):
        return np.maximum(values, floor)
    return namespace(values).where(values < floor, floor, values)


def at_most(values: Any, ceiling: float) -> Any:
    if isinstance(values, np.ndarray):
        return np.minimum(values, ceiling)
    return namespace(values).where(values > ceiling, ceiling, values)


def quotient(top: Any, bottom: Any, otherwise: float) -> Any:
    """Divide wherever `bottom` is positive."""
    xp = namespace(bottom)
    is_positive = bottom > 0
    if xp is np and is_positive.all():
        return top / bottom
    return xp.where(is_positive, top / xp.where(is_positive, bottom, 1.0), otherwise)


def assigned(array: Any, index: Any, values: Any) -> Any:
    """Set entries, in place where the library allows that, and return the array."""
    if is_foreign(array) and compat.is_jax_array(array):
        return array.at[index].set(values)
    array[index] = values
    return array


def log_sums_to_end(logarithms: Any) -> Any:
    """Return for each entry the logarithm of the sum of the exponentials from there on."""
    if isinstance(logarithms, np.ndarray):
        return np.logaddexp.accumulate(logarithms[::-1])[::-1]
    xp = namespace(logarithms)
    size = logarithms.shape[0]
    shift = 1
    places = xp.arange(size, device=device_of(logarithms))
    while shift < size:
        ahead = xp.where(places + shift < size, xp.take(logarithms, (places + shift) % size), -math.inf)
        logarithms = xp.logaddexp(logarithms, ahead)
        shift = 2 * shift
    return logarithms
