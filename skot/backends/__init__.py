"""The numerical primitives, twice: tuned Numba kernels, and a reference on the array API."""

from skot._validation import check_option
from skot.backends import compiled, reference
from skot.backends.protocol import Backend, CostRows, Formula

__all__ = ["BACKENDS", "Backend", "CostRows", "Formula", "get_backend"]

BACKENDS: dict[str, Backend] = {
    "auto": compiled,
    "numba": compiled,
    "numpy": reference,
    "torch": compiled,
    "jax": compiled,
}


def get_backend(name: str) -> Backend:
    """Return the primitives for arrays on the host. Those on a device always take the reference."""
    if not (isinstance(name, str) and name in BACKENDS):
        check_option(name, "backend", BACKENDS)
    return BACKENDS[name]
