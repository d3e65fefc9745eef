"""SAG and averaged SGD over the rows of a cost (Genevay, Cuturi, Peyré and Bach, 2016)."""

from collections.abc import Iterator

import numpy as np

from skot._memory import require_room, working_memory
from skot._typing import Array
from skot._validation import check_count, check_number
from skot.geometry.base import Geometry, fold_weights
from skot.solvers.linear.problem import Problem
from skot.solvers.linear.stochastic.gradient_kernels import asgd_steps, sag_steps

_TILE_ENTRIES = 2**17
# The batches of Genevay et al. (2016) are a hundredth of the columns.
_COLUMNS_PER_BATCH_ROW = 100


def costs_of(geometry: Geometry, rows: Array) -> Array:
    return np.require(geometry.take(rows).block(slice(0, len(rows))), np.float64, ["C", "W"])


def tiles(count: int, entries_each: int) -> Iterator[slice]:
    size = max(_TILE_ENTRIES // entries_each, 1)
    return (slice(start, start + size) for start in range(0, count, size))


class AveragedSGD:
    """Algorithm 2, on the rows in shuffled order. A first step is `step` epsilons, if n >= m."""

    def __init__(self, problem: Problem, rng: np.random.Generator, *, step: float = 2.0) -> None:
        self.problem = problem
        self.rng = rng
        self.step = check_number(step, "step", positive=True)

    def passes(self, g: Array, epsilon: float) -> Iterator[Array]:
        n, m = self.problem.geometry.sizes
        a, b = self.problem.a, self.problem.b
        g, mean, seen = g.copy(), g.copy(), float(n)
        step = self.step * epsilon * max(n, m) / np.sqrt(n)
        offsets = fold_weights(np.zeros(m), b, epsilon)
        while True:
            order = self.rng.permutation(n)
            for rows in (order[tile] for tile in tiles(n, m)):
                costs = costs_of(self.problem.geometry, rows)
                asgd_steps(costs, n * a[rows], b, offsets, epsilon, step, seen, g, mean)
                seen += n * a[rows].sum()
            yield mean.copy()


class SAG:
    """Algorithm 1, on fixed mini-batches. A pass moves the potential by `step` / L times the gradient."""

    def __init__(
        self, problem: Problem, rng: np.random.Generator, *, step: float = 3.0, batch_size: int | None = None
    ) -> None:
        self.problem = problem
        self.rng = rng
        self.step = check_number(step, "step", positive=True)
        n, m = problem.geometry.sizes
        usual = max(m // _COLUMNS_PER_BATCH_ROW, int(16 * n * m / working_memory()) + 1)
        size = min(usual if batch_size is None else check_count(batch_size, "batch_size"), n)
        count = -(-n // size)
        require_room("SAG's table of gradients", (count, m), 8, "Raise batch_size.")
        # The first rows fill the last batch up, without mass.
        order = rng.permutation(n)
        self.rows = np.resize(order, (count, size))
        self.masses = np.append(problem.a[order], np.zeros(count * size - n)).reshape(count, size)

    def passes(self, g: Array, epsilon: float) -> Iterator[Array]:
        (count, size), b = self.rows.shape, self.problem.b
        g = g.copy()
        memory = np.zeros((count, len(b)))
        gradient = np.zeros(len(b))
        offsets = fold_weights(np.zeros(len(b)), b, epsilon)
        lipschitz = self.masses.mean(axis=1).max() / epsilon
        step = self.step / lipschitz / count
        while True:
            drawn = self.rng.integers(count, size=count)
            for tile in tiles(count, size * len(b)):
                batches = drawn[tile]
                costs = costs_of(self.problem.geometry, self.rows[batches].ravel())
                masses = self.masses[batches].ravel()
                sag_steps(costs, masses, batches, b, offsets, epsilon, step, g, memory, gradient)
            yield g.copy()
