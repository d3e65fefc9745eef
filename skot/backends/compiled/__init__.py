"""The primitives as Numba kernels. `skot.backends.protocol` documents each function."""

from skot.backends.compiled.axes import axis_min, axis_softmin
from skot.backends.compiled.costs import block
from skot.backends.compiled.products import product, round_trip, transposed_product
from skot.backends.compiled.search import cheapest
from skot.backends.compiled.softmax import kernel, softmin, sparse_kernel, sweep

__all__ = [
    "axis_min",
    "axis_softmin",
    "block",
    "cheapest",
    "kernel",
    "product",
    "round_trip",
    "softmin",
    "sparse_kernel",
    "sweep",
    "transposed_product",
]
