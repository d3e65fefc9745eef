"""Damped Newton on the scalings of a small dense kernel: the compiled twin of `newton.py`.

The Hessian is the Laplacian of a graph on the columns. Its elimination needs no subtraction (Grassmann,
Taksar and Heyman, 1985), so float32 serves however weak the links are, and the weakest are dropped.
"""

import math

import numpy as np

from skot._typing import Array
from skot.backends.compiled.intrinsics import larger, over, smaller
from skot.backends.compiled.jit import vectorised

_MAX_STEPS, _BACKTRACKS = 60, 4
_FIRST_RADIUS, _MAX_RADIUS = 4.0, 40.0  # of a step in the scalings' logarithms
_MIN_DAMPING = 1e-12
_NEGLIGIBLE_LINK = 0.01  # as a share of a column's damping
_REUSE = 0.2  # The factors are kept while a step leaves only this share of the error.
# Scalings within this factor of 1 cannot make a flushed kernel entry matter.
REACH = 1e70
_WIDTH = 32  # Rows are padded to a multiple of this, so that short loops have no scalar remainder.


@vectorised
def multiply(kernel: Array, v: Array, out: Array) -> None:
    # Four rows at a time share the loads of v. The last row pads the last group.
    last = len(out) - 1
    for group in range(last // 4 + 1):
        i0, i1, i2, i3 = _four_rows(group, last)
        z0 = z1 = z2 = z3 = 0.0
        for j in range(len(v)):
            z0 += kernel[i0, j] * v[j]
            z1 += kernel[i1, j] * v[j]
            z2 += kernel[i2, j] * v[j]
            z3 += kernel[i3, j] * v[j]
        out[i0], out[i1], out[i2], out[i3] = z0, z1, z2, z3


@vectorised
def multiply_transposed(kernel: Array, u: Array, out: Array) -> None:
    last = len(u) - 1
    for j in range(len(out)):
        out[j] = 0
    for group in range(last // 4 + 1):
        i0, i1, i2, i3 = _four_rows(group, last)
        u0, u1, u2, u3 = u[i0], u[i1] * (i1 > i0), u[i2] * (i2 > i1), u[i3] * (i3 > i2)
        for j in range(len(out)):
            out[j] += u0 * kernel[i0, j] + u1 * kernel[i1, j] + u2 * kernel[i2, j] + u3 * kernel[i3, j]


@vectorised
def _four_rows(group: int, last: int) -> tuple[np.uint64, np.uint64, np.uint64, np.uint64]:
    i = 4 * group
    return np.uint64(i), np.uint64(min(i + 1, last)), np.uint64(min(i + 2, last)), np.uint64(min(i + 3, last))


@vectorised
def finish_by_newton(kernel: Array, a: Array, b: Array, tol: float, u: Array, v: Array) -> int:
    """Scale the kernel until its rows are exact and its columns within `tol`. Return the passes, or -1."""
    n, m = kernel.shape
    links = np.empty((m + 1, m + -m % _WIDTH), np.float32)  # The last row is scratch.
    sums, pivots, step, trial = np.empty(m), np.empty(m), np.empty(m), np.empty(m)
    row_sums = np.empty(n)
    damping_per_error = 0.1
    radius = _FIRST_RADIUS
    previous = 0.0
    for count in range(_MAX_STEPS):
        error = _balance_rows(kernel, a, b, v, u, sums)
        if not tol < error < np.inf:
            return 3 * count + 1 if error <= tol else -1
        if error > _REUSE * previous:
            damping = larger(damping_per_error * error, _MIN_DAMPING)
            for j in range(m):
                pivots[j] = damping * larger(b[j], sums[j]) * m
            _link_columns(kernel, a, u, v, pivots, links)
            _eliminate(links, pivots)
        previous = error
        for j in range(m):
            step[j] = (b[j] - sums[j]) * m
        longest = _substitute(links, pivots, step)
        length = smaller(1.0, radius / longest)
        n_failures = 0
        while n_failures < _BACKTRACKS and not _gains(kernel, a, b, u, v, step, length, trial, row_sums):
            length /= 3
            n_failures += 1
        if n_failures:
            damping_per_error *= 4
            radius = larger(radius / 3, _FIRST_RADIUS)
        else:
            damping_per_error /= 3
            radius = smaller(2 * radius, _MAX_RADIUS) if longest > radius else radius
        # A Sinkhorn step mends the light columns, which the objective hardly sees.
        if n_failures < _BACKTRACKS:
            for i in range(n):
                u[i] = a[i] / row_sums[i]
        multiply_transposed(kernel, u, sums)
        for j in range(m):
            v[j] = b[j] / sums[j]
            if not 1 / REACH < v[j] < REACH:
                return -1
    return -1


@vectorised
def _balance_rows(kernel: Array, a: Array, b: Array, v: Array, u: Array, sums: Array) -> float:
    """Write the u that makes the rows exact and the columns' sums, and return the error of those."""
    multiply(kernel, v, u)
    for i in range(len(a)):
        u[i] = a[i] / u[i]
    multiply_transposed(kernel, u, sums)
    error = 0.0
    for j in range(len(b)):
        sums[j] *= v[j]
        error += abs(sums[j] - b[j])
    return error


@vectorised
def _gains(
    kernel: Array,
    a: Array,
    b: Array,
    u: Array,
    v: Array,
    step: Array,
    length: float,
    trial: Array,
    sums: Array,
) -> bool:
    """Tell whether so much of the step raises the semi-dual. It leaves the rows' sums there."""
    gain = 0.0
    for j in range(len(b)):
        trial[j] = v[j] * math.exp(length * step[j])
        gain += b[j] * length * step[j]
    multiply(kernel, trial, sums)
    for i in range(len(a)):
        gain -= a[i] * math.log(sums[i] * u[i] / a[i])
    return gain > -1e-14


@vectorised
def _link_columns(kernel: Array, a: Array, u: Array, v: Array, damping: Array, links: Array) -> None:
    """Write the upper triangle of `m Pᵀ diag(1 / a) P`."""
    n, m = kernel.shape
    for j in range(m + 1):
        for k in range(links.shape[1]):
            links[j, k] = 0
    for i in range(n):
        scale = over(u[i], a[i])
        for j in range(m):
            share = scale * kernel[i, j] * v[j]
            links[m, j] = share if share > 1e-17 else 0.0  # Products of smaller ones would be denormal.
        for j in range(m):
            # The test leaves the row's mass out, so that a repeated row counts as a heavier one does.
            if m * links[m, j] > damping[j]:
                _add_scratch(links, j, m * a[i] * links[m, j])


@vectorised
def _add_scratch(links: Array, row: int, factor: float) -> None:
    """Add a multiple of the scratch row, from about the diagonal on. What lies before that is never read."""
    j = np.uint64(row)
    scratch = np.uint64(len(links) - 1)
    multiple = np.float32(factor)
    for k in range(j - j % np.uint64(_WIDTH), np.uint64(links.shape[1])):
        links[j, k] += multiple * links[scratch, k]


@vectorised
def _eliminate(links: Array, pivots: Array) -> None:
    """Factorise the Laplacian plus the damping, which `pivots` holds on entry."""
    m = len(pivots)
    for k in range(m):
        excess = pivots[k]
        floor = np.float32(_NEGLIGIBLE_LINK * excess)
        total = np.float32(0)
        for j in range(links.shape[1]):
            link = links[k, j] if (j > k) & (links[k, j] > floor) else np.float32(0)
            links[k, j] = links[m, j] = link
            total += link
        pivots[k] = excess + total
        inverse = over(1.0, pivots[k])
        for j in range(k + 1, m):
            share = links[m, np.uint64(j)] * inverse
            if share > 0:
                pivots[np.uint64(j)] += share * excess
                _add_scratch(links, j, share)


@vectorised
def _substitute(links: Array, pivots: Array, x: Array) -> float:
    """Solve by the factors in place, and return the solution's largest size."""
    m = len(x)
    for k in range(m):
        sent = over(x[k], pivots[k])
        for j in range(m):
            x[j] += sent * links[k, j]
    longest = 0.0
    for k in range(m - 1, -1, -1):
        total = x[k]
        for j in range(m):
            total += links[k, j] * x[j]
        x[k] = total / pivots[k]
        longest = larger(longest, abs(x[k]))
    return longest
