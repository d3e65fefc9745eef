"""Products with a stored kernel. A round trip reads each row once for both of its products."""

from typing import Any

import numpy as np

from skot._typing import Array
from skot.backends.compiled.jit import strict, vectorised

_NOTHING = np.empty(0)


def product(kernel: Any, v: Array) -> Array:
    return round_trip(kernel, v, _NOTHING, False)[0]


def transposed_product(kernel: Any, u: Array) -> Array:
    return round_trip(kernel, _NOTHING, u, False)[1]


def round_trip(kernel: Any, v: Array, w: Array, divide: bool) -> tuple[Array, Array]:
    """As the protocol says; besides, an empty `v` makes z all ones, and an empty `w` skips the way back."""
    z = np.ones(kernel.shape[0])
    back = np.zeros(kernel.shape[1])
    if isinstance(kernel, np.ndarray):
        _dense_round_trip(kernel, v, w, divide, z, back)
    else:
        _sparse_round_trip(kernel.indptr, kernel.indices, kernel.data, v, w, divide, z, back)
    return z, back


@vectorised
def _returning(w: float, z: float, divide: bool) -> float:
    if divide:
        return w / z if z > 0 else 0.0
    return w * z


@vectorised
def _dense_round_trip(kernel: Array, v: Array, w: Array, divide: bool, z: Array, back: Array) -> None:
    n, m = kernel.shape
    # Four rows at a time share the loads of v and the stores to back. The last row pads the last group.
    for i0 in range(0, n, 4):
        i1, i2, i3 = min(i0 + 1, n - 1), min(i0 + 2, n - 1), min(i0 + 3, n - 1)
        row0 = kernel[i0]
        row1 = kernel[i1]
        row2 = kernel[i2]
        row3 = kernel[i3]
        if len(v):
            z0 = z1 = z2 = z3 = 0.0
            for j in range(m):
                z0 += row0[j] * v[j]
                z1 += row1[j] * v[j]
                z2 += row2[j] * v[j]
                z3 += row3[j] * v[j]
            z[i0] = z0
            z[i1] = z1
            z[i2] = z2
            z[i3] = z3
        if len(w):
            u0 = _returning(w[i0], z[i0], divide)
            u1 = _returning(w[i1], z[i1], divide) if i1 > i0 else 0.0
            u2 = _returning(w[i2], z[i2], divide) if i2 > i1 else 0.0
            u3 = _returning(w[i3], z[i3], divide) if i3 > i2 else 0.0
            for j in range(m):
                back[j] += u0 * row0[j] + u1 * row1[j] + u2 * row2[j] + u3 * row3[j]


@strict
def _sparse_round_trip(
    starts: Array, columns: Array, values: Array, v: Array, w: Array, divide: bool, z: Array, back: Array
) -> None:
    """Four entries a step, unrolled by hand: the vector gathers that LLVM would choose are slower."""
    # Unsigned indices spare Numba's test for negative ones.
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for i in range(len(z)):
        first, last = np.uint64(starts[i]), np.uint64(starts[i + 1])
        whole = last - (last - first) % four
        if len(v):
            z0 = z1 = z2 = z3 = 0.0
            for k in range(first, whole, four):
                z0 += values[k] * v[np.uint32(columns[k])]
                z1 += values[k + one] * v[np.uint32(columns[k + one])]
                z2 += values[k + two] * v[np.uint32(columns[k + two])]
                z3 += values[k + three] * v[np.uint32(columns[k + three])]
            for k in range(whole, last):
                z0 += values[k] * v[np.uint32(columns[k])]
            z[i] = (z0 + z1) + (z2 + z3)
        if len(w):
            u = _returning(w[i], z[i], divide)
            # A row's columns differ, so all four may be read before any is written.
            for k in range(first, whole, four):
                j0, j1 = np.uint32(columns[k]), np.uint32(columns[k + one])
                j2, j3 = np.uint32(columns[k + two]), np.uint32(columns[k + three])
                z0, z1 = back[j0] + u * values[k], back[j1] + u * values[k + one]
                z2, z3 = back[j2] + u * values[k + two], back[j3] + u * values[k + three]
                back[j0], back[j1] = z0, z1
                back[j2], back[j3] = z2, z3
            for k in range(whole, last):
                back[np.uint32(columns[k])] += u * values[k]
