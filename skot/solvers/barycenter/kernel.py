"""Products of many vectors with the kernel between the bins, in the log domain."""

import numpy as np

from skot._arrays import beside, is_foreign, namespace
from skot._memory import working_memory
from skot._typing import Array
from skot.backends import Formula
from skot.backends.devices import current_device
from skot.backends.jobs import affordable
from skot.backends.threads import map_and_sum, row_slices, thread_count
from skot.geometry import PointCloud
from skot.geometry.base import Geometry
from skot.geometry.convolution import Convolution
from skot.geometry.on_device import placed
from skot.geometry.separable import AxisKernel, lattice_of, softmax_along

# Runs of this many entries stay in cache, and are worth a thread.
_RUN_ENTRIES = 2**15
_MIN_DENSE_RUN = 64  # vectors, to make a matrix product worth its reading


class BinCosts:
    """The cost between the bins: by axis on a lattice, else stored if it fits, else streamed.

    Vectors follow the lattice's order, in which bin i is at `positions[i]`.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        n = geometry.sizes[0]
        self.positions = np.arange(n)
        self.axes = []
        is_squared = isinstance(geometry, PointCloud) and geometry.formula == Formula.SQEUCLIDEAN
        lattice = lattice_of(geometry.X) if isinstance(geometry, PointCloud) and is_squared else None
        longest = n if lattice is None else max(map(len, lattice.axes))
        if 32 * longest**2 > working_memory() or isinstance(geometry, Convolution):
            return
        if lattice is None:
            self.axes = [geometry.matrix()]
        else:
            self.positions = lattice.positions
            self.axes = [np.subtract.outer(nodes, nodes) ** 2 for nodes in lattice.axes]


class LogKernel:
    """`log(exp(-C / epsilon) @ exp(h))` for each row h of a table."""

    def __init__(self, costs: BinCosts, epsilon: float, transposed: bool = False) -> None:
        self.geometry = costs.geometry.T if transposed else costs.geometry
        self.epsilon = epsilon
        axes = [np.ascontiguousarray(axis.T if transposed else axis) for axis in costs.axes]
        axes = [beside(axis, current_device()) for axis in axes]
        self.kernels = [AxisKernel(axis / epsilon, 1.0, self.geometry.primitives) for axis in axes]
        self.geometry = self.geometry if axes else placed(self.geometry)

    def __call__(self, table: Array) -> Array:
        if not self.kernels:
            potentials = (self.epsilon * table[k, :] for k in range(table.shape[0]))
            softmins = [self.geometry.softmin(h, self.epsilon) for h in potentials]
            return namespace(table).stack(softmins) / -self.epsilon
        if is_foreign(table):
            return softmax_along(self.kernels, table).T
        out = np.empty_like(table)
        n = table.shape[1]
        longest = max(_RUN_ENTRIES // n, min(_MIN_DENSE_RUN, affordable(n)) if len(self.kernels) == 1 else 1)
        runs = row_slices(len(table), -(-len(table) // longest))

        def task(run: slice) -> tuple[None, int]:
            out[run] = softmax_along(self.kernels, table[run]).T
            return None, 0

        map_and_sum(task, runs, thread_count())
        return out
