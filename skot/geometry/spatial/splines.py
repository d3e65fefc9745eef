"""Spreading points onto a lattice, and reading it back at points, with cardinal B-splines.

A spline of order p covers p nodes along each axis. Orders are multiples of four, to fill the vector lanes.
"""

import math
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np

from skot._typing import Array
from skot.backends.compiled.jit import strict, uncounted
from skot.backends.compiled.lanes import LANES, broadcast, lane_sum, load, multiply_add, store

MAX_AXES = 3


class Frame(NamedTuple):
    """Points, and a lattice whose cells hold them. Its nodes reach half a spline further on each side."""

    points: Array
    centre: Array
    densities: Array  # cells to a unit of length
    n_cells: Array
    order: int
    polynomials: Array


@cache
def spline_polynomials(order: int) -> Array:
    """Return each node's weight as a polynomial in the offset from the cell's middle; highest power first."""
    table = np.empty((order, order))
    for node, power in np.ndindex(order, order):
        # The spline is a sum of truncated powers, taken exactly because they cancel.
        knots = range(order - node)
        shifts = (Fraction(2 * (order - node - knot) - 1, 2) for knot in knots)
        terms = (
            (-1) ** knot * math.comb(order, knot) * shift ** (order - 1 - power)
            for knot, shift in zip(knots, shifts, strict=True)
        )
        table[order - 1 - power, node] = sum(terms) * math.comb(order - 1, power) / math.factorial(order - 1)
    return table.ravel()


@uncounted
def _locate(frame: Frame, i: int, weights: Array) -> int:
    """Write a point's weights along each axis into the last rows of `weights`; return its first node."""
    order = frame.order
    d = frame.points.shape[1]
    corner = 0
    for k in range(d):
        n_cells = frame.n_cells[k]
        position = (frame.points[i, k] - frame.centre[k]) * frame.densities[k]
        cell = max(min(int(position + n_cells / 2), n_cells - 1), 0)
        corner = corner * (n_cells + order - 1) + cell
        offset = broadcast(position - (cell + (1 - n_cells) / 2))
        for lane in range(0, order, LANES):
            value = broadcast(0.0)
            for power in range(order):
                value = multiply_add(value, offset, load(frame.polynomials, power * order + lane))
            store(weights, (MAX_AXES - d + k) * order + lane, value)
    return corner


@uncounted
def _window(frame: Frame) -> tuple[int, int, int, int]:
    """Return the planes and the lines that a spline covers, and their strides. Absent axes have one node."""
    d = len(frame.n_cells)
    line = frame.n_cells[d - 1] + frame.order - 1
    plane = line * (frame.n_cells[max(d - 2, 0)] + frame.order - 1)
    return frame.order if d > 2 else 1, frame.order if d > 1 else 1, plane, line


@strict
def spread(frame: Frame, values: Array, lattice: Array) -> None:
    """Add to the flat `lattice` a spline of each value around its point."""
    order = frame.order
    n_planes, n_lines, plane_stride, line_stride = _window(frame)
    weights = np.ones(MAX_AXES * order)
    zero = broadcast(0.0)
    for place in range(len(frame.points)):
        if not values[place]:
            continue
        corner = _locate(frame, np.uint64(place), weights)
        for plane in range(n_planes):
            scale = broadcast(values[place] * weights[np.uint64(plane)])
            for lane in range(0, order, LANES):
                along = multiply_add(scale, load(weights, 2 * order + lane), zero)
                node = corner + plane * plane_stride + lane
                for line in range(n_lines):
                    across = broadcast(weights[np.uint64(order + line)])
                    store(lattice, node, multiply_add(along, across, load(lattice, node)))
                    node += line_stride


@strict
def gather(frame: Frame, lattice: Array, out: Array) -> None:
    """The adjoint of `spread`."""
    order = frame.order
    n_planes, n_lines, plane_stride, line_stride = _window(frame)
    weights = np.ones(MAX_AXES * order)
    zero = broadcast(0.0)
    for place in range(len(frame.points)):
        corner = _locate(frame, np.uint64(place), weights)
        total = zero
        for plane in range(n_planes):
            on_plane = zero
            for lane in range(0, order, LANES):
                node = corner + plane * plane_stride + lane
                summed = zero
                for line in range(n_lines):
                    across = broadcast(weights[np.uint64(order + line)])
                    summed = multiply_add(across, load(lattice, node), summed)
                    node += line_stride
                on_plane = multiply_add(summed, load(weights, 2 * order + lane), on_plane)
            total = multiply_add(on_plane, broadcast(weights[np.uint64(plane)]), total)
        out[place] = lane_sum(total)
