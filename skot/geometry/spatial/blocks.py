"""A geometry's primitives, block by block. Each returns what the geometry's method of that name does."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skot._typing import Array
from skot.backends.compiled.jit import strict
from skot.backends.threads import map_and_sum, serial_blas, thread_count
from skot.geometry.base import PAIR_TIME, Geometry
from skot.geometry.spatial.gauss_transform import TASK_NANOSECONDS, GaussTransform
from skot.geometry.spatial.layout import Block, total_time


@dataclass(frozen=True)
class Blocks:
    """The part of a kernel that matters at one `h`."""

    cloud: Any  # a `PointCloud` that scans all its pairs
    blocks: list[Block]
    h: Array
    epsilon: float

    @property
    def time(self) -> float:
        """The nanoseconds that one thread should need for a pass."""
        return total_time(self.blocks)

    def part(self, block: Block) -> Geometry:
        return self.cloud.take(block.rows, block.columns)

    def transform(self, block: Block) -> GaussTransform:
        assert block.lattice is not None
        X, Y = self.cloud.X.take(block.rows, axis=0), self.cloud.Y.take(block.columns, axis=0)
        points = X.astype(np.float64, copy=False), Y.astype(np.float64, copy=False)
        return GaussTransform(*points, block.boxes, block.lattice, self.h[block.columns], self.epsilon)

    def each(self, task: Callable[[int, Block], Array | None]) -> Array:
        """Run `task` on each block and its number, in threads. Add up what it gives for their columns."""

        def run(numbers: Sequence[int]) -> tuple[None, Array]:
            sums = np.zeros(len(self.h))
            for number in numbers:
                if (terms := task(number, self.blocks[number])) is not None:
                    np.add.at(sums, self.blocks[number].columns, terms)
            return None, sums

        n_threads = thread_count()
        times = np.array([block.time for block in self.blocks])
        order = np.argsort(-times).tolist()
        # A long block shares itself among the threads. The rest are dealt out in even groups.
        n_long = int(np.sum(times > min(times.sum() / (2 * n_threads), TASK_NANOSECONDS)))
        n_groups = n_threads * (1 + int(times[order[n_long:]].sum() / n_threads / TASK_NANOSECONDS))
        groups: list[list[int]] = [[] for _ in range(min(n_groups, len(order) - n_long))]
        loads = np.zeros(len(groups))
        for number in order[n_long:]:
            lightest = loads.argmin()
            groups[lightest].append(number)
            loads[lightest] += times[number]
        with serial_blas():
            return run(order[:n_long])[1] + map_and_sum(run, groups, n_threads)[1]

    def softmin(self) -> Array:
        softmins = np.empty(self.cloud.sizes[0])

        def task(_: int, block: Block) -> None:
            if block.lattice:
                softmins[block.rows] = self.transform(block).softmins()
            else:
                softmins[block.rows] = self.part(block).softmin(self.h[block.columns], self.epsilon)

        self.each(task)
        return softmins

    def sweep(self, mass: Array, with_cost: bool) -> tuple[Array, Array, Array]:
        softmins, means = np.empty(len(mass)), np.zeros(len(mass))

        def task(_: int, block: Block) -> Array:
            rows = block.rows
            if not block.lattice:
                found = self.part(block).sweep(self.h[block.columns], self.epsilon, mass[rows], with_cost)
                softmins[rows], sums, means[rows] = found
                return sums
            kernel = self.transform(block)
            softmins[rows] = kernel.softmins()
            if with_cost:
                means[rows] = kernel.mean_costs()
            return kernel.transposed_product(mass[rows])

        return softmins, self.each(task), means

    def average(self, values: Array) -> Array:
        means = np.empty((self.cloud.sizes[0], values.shape[1]))

        def task(_: int, block: Block) -> None:
            rows, columns = block.rows, block.columns
            pair_time = PAIR_TIME * len(rows) * len(columns)
            # A transform takes each column of values apart, and a scan all at once.
            if block.lattice and block.time * values.shape[1] < 2 * pair_time:
                kernel = self.transform(block)
                for k in range(values.shape[1]):
                    means[rows, k] = kernel.product(values[columns, k])
            else:
                means[rows] = self.part(block).average(self.h[columns], self.epsilon, values[columns])

        self.each(task)
        return means

    def sparse_kernel(self, cutoff: Array) -> list[Array]:
        softmins, counts = np.empty(self.cloud.sizes[0]), np.empty(self.cloud.sizes[0], np.int64)
        found: dict[int, tuple[Array, Array]] = {}

        def task(number: int, block: Block) -> None:
            rows, columns = block.rows, block.columns
            kernel = self.part(block).sparse_kernel(self.h[columns], self.epsilon, cutoff[columns])
            softmins[rows], counts[rows], places, values = kernel
            found[number] = columns.astype(np.int32)[places], values

        self.each(task)
        starts = np.cumsum(counts) - counts
        columns, values = np.empty(counts.sum(), np.int32), np.empty(counts.sum())

        def put(number: int, block: Block) -> None:
            _put_rows(starts[block.rows], counts[block.rows], *found.pop(number), columns, values)

        self.each(put)
        return [softmins, counts, columns, values]


@strict
def _put_rows(
    starts: Array, counts: Array, columns: Array, values: Array, all_columns: Array, all_values: Array
) -> None:
    read = np.uint64(0)
    for i in range(len(starts)):
        for place in range(np.uint64(starts[i]), np.uint64(starts[i] + counts[i])):
            all_columns[place], all_values[place] = columns[read], values[read]
            read += np.uint64(1)
