"""Where a solve iterates: on the host, or in another array library on one of its devices."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import array_api_compat as compat

from skot._arrays import device_of, first_foreign, is_traced, namespace, without_gradient
from skot._validation import check_option
from skot.backends import BACKENDS

_LIBRARIES = {"torch": "torch", "jax": "jax.numpy"}

_device: ContextVar[Any] = ContextVar("skot_device", default=None)


def current_device() -> Any:
    """Return an empty float64 array on the device in use, or None for the host."""
    return _device.get()


@contextmanager
def computing_on(backend: str, *arrays: Any) -> Iterator[None]:
    """Choose the device for the solves inside. With only NumPy arrays, "auto" keeps the one in use."""
    like = choose_library(backend, *arrays)
    if like is None and backend == "auto" and first_foreign(*arrays) is None:
        yield
        return
    with _with_float64(like):
        token = _device.set(None if like is None else _float64_beside(like))
        try:
            yield
        finally:
            _device.reset(token)


def choose_library(backend: str, *arrays: Any) -> Any:
    """Return an array of the library that is to compute, or None if Numba or NumPy is."""
    check_option(backend, "backend", BACKENDS)
    like = without_gradient(first_foreign(*arrays))
    if backend in _LIBRARIES:
        try:
            library = importlib.import_module(_LIBRARIES[backend])
        except ImportError as error:
            raise ImportError(
                f"backend={backend!r} needs that package: pip install 'skot[{backend}]'."
            ) from error
        own = library.zeros(0)
        return like if like is not None and namespace(like) is namespace(own) else own
    return like if backend == "auto" and like is not None and not _is_on_cpu(like) else None


def _is_on_cpu(like: Any) -> bool:
    """Only PyTorch's and JAX's devices are known; any other library computes for itself."""
    if compat.is_torch_array(like):
        return bool(like.device.type == "cpu")
    is_jax = compat.is_jax_array(like)
    return is_jax and (is_traced(like) or all(device.platform == "cpu" for device in like.devices()))


def _with_float64(like: Any) -> AbstractContextManager[Any]:
    if like is None or not compat.is_jax_array(like):
        return nullcontext()
    jax = sys.modules["jax"]
    owner = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return owner.enable_x64()


def working_like(like: Any, float32_suffices: bool) -> Any:
    """Return an empty array on the device of `like`: of float64, if that is both needed and there."""
    precise = None if float32_suffices else _float64_beside(like)
    xp = namespace(like)
    return xp.zeros(0, dtype=xp.float32, device=device_of(like)) if precise is None else precise


def _float64_beside(like: Any) -> Any:
    """Without float64, as on Apple's GPUs, the general solvers leave the work to the host."""
    xp = namespace(like)
    if compat.is_jax_array(like) and not sys.modules["jax"].config.jax_enable_x64:
        return None
    try:
        return xp.zeros(0, dtype=xp.float64, device=device_of(like))
    except (TypeError, ValueError):
        return None
