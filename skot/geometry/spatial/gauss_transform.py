"""A fast Gauss transform with a relative error, whatever the potentials.

Around the centres of two boxes, the kernel is a factor for each row, one for each column, and
`exp(2 u·v / epsilon)`. Along each axis, the last is an exponential in either point, which B-splines on a
lattice reproduce up to a known factor (as in the particle-mesh Ewald method of Essmann et al., 1995). So a
product spreads the columns onto one lattice, multiplies axis by axis, and reads another lattice at the rows.

By Poisson's formula a spline of order p errs on `exp(θ t)` by `2 Σ_k (θ² / (θ² + 4π²k²))^(p/2)` at most.
That bounds the relative error of every entry, and all entries are positive, so it bounds that of every sum.
"""

import math
from typing import NamedTuple

import numpy as np

from skot._memory import working_memory
from skot._typing import Array
from skot.backends.compiled.jit import strict
from skot.backends.threads import map_and_sum, row_slices, thread_count
from skot.geometry.spatial.splines import MAX_AXES, Frame, gather, spline_polynomials, spread

_ORDERS = 4, 8, 12, 16, 20
# Up to this θ, the whole sum over k is within that multiple of its first term.
_MAX_RATE, _ALIASES = 3.0, 2.4
# The lattice's kernel spans exp(±range). Beyond this, float64 could lose a term that matters.
_MAX_RANGE = 400.0
_NODE_BYTES = 96  # with the copies that a product makes
TASK_NANOSECONDS = 2e8  # between returns to Python, where Ctrl-C is heard
_MIN_SHARED_NANOSECONDS = 3e5  # shorter work is not worth waking a thread


class Box(NamedTuple):
    centre: Array
    halves: Array  # of its sides


class Lattice(NamedTuple):
    """The size of a transform, and the nanoseconds that one thread needs for a product and its transpose."""

    order: int
    n_cells: list[int]
    point_time: float
    node_time: float
    is_feasible: bool

    @property
    def time(self) -> float:
        return self.point_time + self.node_time


def fastest_lattice(rows: Box, columns: Box, n_points: int, epsilon: float, error: float) -> Lattice | None:
    """Size a transform between two boxes whose entries have at most this relative error."""
    d = len(rows.halves)
    reaches = [
        2 * x * y / epsilon for x, y in zip(rows.halves.tolist(), columns.halves.tolist(), strict=True)
    ]
    if d > MAX_AXES or not sum(reaches) < 1e30:
        return None
    max_nodes = working_memory() / _NODE_BYTES
    choices = []
    for order in _ORDERS:
        ratio = (error / (2 * d * _ALIASES)) ** (1 / order)
        rate = min(2 * math.pi * ratio / math.sqrt(1 - ratio**2), _MAX_RATE)
        # The steepest exponential is that of the outermost node: 2 reach (cells + order) / cells² <= rate.
        n_cells = [
            int((reach + math.sqrt(reach * (reach + 2 * order * rate))) / rate) + 1 for reach in reaches
        ]
        sides = [count + order - 1 for count in n_cells]
        span = sum(reach * (1 + order / count) ** 2 for reach, count in zip(reaches, n_cells, strict=True))
        n_nodes = math.prod(sides)
        node_time = n_nodes * (0.13 * sum(sides) + 3 * d) + 2 * sum(side**2 for side in sides)
        is_feasible = span <= _MAX_RANGE and max(n_nodes, max(sides) ** 2) <= max_nodes
        choices.append(
            Lattice(order, n_cells, 2 * n_points * _time_per_point(order, d), node_time, is_feasible)
        )
    return min(choices, key=lambda lattice: (not lattice.is_feasible, lattice.time))


def _time_per_point(order: int, d: int) -> float:
    return 12 + 0.1 * d * order**2 + 0.15 * order**d


class GaussTransform:
    """The kernel Q of the squared Euclidean cost between X and Y, for a finite `h`."""

    def __init__(
        self, X: Array, Y: Array, boxes: tuple[Box, Box], lattice: Lattice, h: Array, epsilon: float
    ) -> None:
        row_box, column_box = boxes
        self.rows, self.columns = _frame(X, row_box, lattice), _frame(Y, column_box, lattice)
        self.time = lattice.time
        sides = [count + lattice.order - 1 for count in lattice.n_cells]
        # The kernel is exp(rate s t) along each axis, for positions s and t that count cells.
        rates = 8 * row_box.halves * column_box.halves / epsilon / np.square(lattice.n_cells)
        self.axes = tuple(
            _axis_kernel(rate, side, lattice.order) for rate, side in zip(rates, sides, strict=True)
        )
        self.transposed_axes = tuple(kernel.T.copy() for kernel in self.axes)
        gains = h - _squared_norms(Y - row_box.centre)
        top = gains.max()
        # Lifting the weights by half of the kernel's range keeps both directions within float64.
        lift = float(rates @ np.square(sides)) / 8
        self.weights = np.exp((gains - top) / epsilon + lift)
        self.sums = self._forward(self.weights)
        self._levels = top, lift, rates, epsilon

    def softmins(self) -> Array:
        top, lift, rates, epsilon = self._levels
        frame = self.rows
        offsets = frame.points - frame.centre
        blur = math.prod(_spline_gain(offsets * (frame.densities * rates)).T) ** frame.order
        row_costs = _squared_norms(offsets) + offsets @ (2 * (frame.centre - self.columns.centre))
        return row_costs - top - epsilon * (np.log(self.sums / blur) - lift)

    def product(self, v: Array) -> Array:
        size = np.abs(v).max() or 1.0
        return self._forward(self.weights * (v / size)) / self.sums * size

    def transposed_product(self, u: Array) -> Array:
        size = np.abs(u).max() or 1.0
        return self._multiply(self.rows, u / size / self.sums, self.axes, self.columns) * self.weights * size

    def mean_costs(self) -> Array:
        x, y = self.rows.points - self.columns.centre, self.columns.points - self.columns.centre
        means = _squared_norms(x) + self.product(_squared_norms(y))
        for k in range(x.shape[1]):
            means -= 2 * x[:, k] * self.product(y[:, k])
        return np.maximum(means, 0)

    def _forward(self, values: Array) -> Array:
        return self._multiply(self.columns, values, self.transposed_axes, self.rows)

    def _multiply(self, source: Frame, values: Array, kernels: tuple[Array, ...], target: Frame) -> Array:
        out = np.empty(len(target.points))
        if self.time < _MIN_SHARED_NANOSECONDS or (self.time < TASK_NANOSECONDS and thread_count() == 1):
            _multiply_at_once(source, values, kernels, target, out)
            return out
        values = _spread(source, values, tuple(map(len, kernels)))
        for kernel in kernels:
            values = _product(values.reshape(len(kernel), -1).T, kernel).ravel()
        _gather(target, values, out)
        return out


@strict
def _multiply_at_once(
    source: Frame, values: Array, kernels: tuple[Array, ...], target: Frame, out: Array
) -> None:
    """Do as `_multiply` in one call, since threads that run many short ones would wait for the GIL."""
    n_nodes = 1
    for kernel in kernels:
        n_nodes *= len(kernel)
    lattice = np.zeros(n_nodes)
    spread(source, values, lattice)
    # Each step consumes the first axis and puts its result last, so the axes end in their order.
    for kernel in kernels:
        lattice = np.dot(lattice.reshape(len(kernel), -1).T, kernel).reshape(-1)
    gather(target, lattice, out)


def _squared_norms(points: Array) -> Array:
    return np.square(points) @ np.ones(points.shape[1])


def _frame(points: Array, box: Box, lattice: Lattice) -> Frame:
    n_cells = np.array(lattice.n_cells)
    densities = n_cells / (2 * np.maximum(box.halves, 1e-290))
    return Frame(points, box.centre, densities, n_cells, lattice.order, spline_polynomials(lattice.order))


def _spline_gain(rates: Array) -> Array:
    """Return the factor by which each order of a spline magnifies `exp(rate t)`."""
    halves = np.maximum(np.abs(rates) / 2, 1e-30)
    return np.sinh(halves) / halves


def _axis_kernel(rate: float, n_nodes: int, order: int) -> Array:
    nodes = np.arange(n_nodes) - (n_nodes - 1) / 2
    return np.exp(rate * nodes[:, None] * nodes) / _spline_gain(rate * nodes) ** order


def _shares(n_items: int, nanoseconds: float) -> tuple[list[slice], int]:
    n_threads = thread_count() if nanoseconds > _MIN_SHARED_NANOSECONDS else 1
    return row_slices(
        n_items, n_threads * (1 + int(max(nanoseconds, 0) / n_threads / TASK_NANOSECONDS))
    ), n_threads


def _spread(frame: Frame, values: Array, shape: tuple[int, ...]) -> Array:
    def task(part: slice) -> tuple[None, Array]:
        lattice = np.zeros(math.prod(shape))
        spread(frame._replace(points=frame.points[part]), values[part], lattice)
        return None, lattice

    # Each task fills a lattice of its own, which must then be added up.
    time = len(values) * _time_per_point(frame.order, len(shape))
    return map_and_sum(task, *_shares(len(values), time - 4 * math.prod(shape)))[1]


def _gather(frame: Frame, lattice: Array, out: Array) -> None:
    def task(part: slice) -> tuple[None, int]:
        gather(frame._replace(points=frame.points[part]), lattice, out[part])
        return None, 0

    map_and_sum(task, *_shares(len(out), len(out) * _time_per_point(frame.order, len(frame.centre))))


def _product(left: Array, right: Array) -> Array:
    out = np.empty((len(left), right.shape[1]))

    def task(rows: slice) -> tuple[None, int]:
        np.matmul(left[rows], right, out=out[rows])
        return None, 0

    map_and_sum(task, *_shares(len(left), 0.06 * out.size * len(right)))
    return out
