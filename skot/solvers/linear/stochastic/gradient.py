"""SAG and averaged SGD over the rows of a cost (Genevay, Cuturi, Peyré and Bach, 2016).

A row's gradient of the semi-dual is the columns' weights, less the shares in which it would be sent to them.
"""

from collections.abc import Iterator

import numpy as np

from skot._memory import require_room, working_memory
from skot._typing import Array
from skot._validation import check_count, check_number
from skot.backends.compiled.intrinsics import exp2, larger, over
from skot.backends.compiled.jit import vectorised
from skot.backends.compiled.softmax import FLOOR_64, LOG2_E
from skot.geometry.base import Geometry, fold_weights
from skot.solvers.linear.problem import Problem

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


@vectorised
def softmax_row(costs: Array, g: Array, offsets: Array, epsilon: float, out: Array) -> float:
    """Write the row's shares, up to the factor that is returned. At epsilon 0, the best columns get all."""
    top = -np.inf
    total = 0.0
    for j in range(len(g)):
        out[j] = g[j] + offsets[j] - costs[j]
        top = larger(top, out[j])
    if epsilon > 0:
        rate = over(LOG2_E, epsilon)
        for j in range(len(g)):
            out[j] = exp2((out[j] - top) * rate, FLOOR_64)
            total += out[j]
    else:
        for j in range(len(g)):
            out[j] = out[j] == top
            total += out[j]
    return 1 / total if total > 0 else 0.0


@vectorised
def averaging_rate(mass: float, seen: float) -> float:
    """Later iterates count for more in the mean, which so forgets the start."""
    return 3 * mass / (seen + 2 * mass)


@vectorised
def asgd_steps(
    costs: Array,
    masses: Array,
    b: Array,
    offsets: Array,
    epsilon: float,
    step: float,
    seen: float,
    g: Array,
    mean: Array,
) -> None:
    """Make one step of Algorithm 2 for each row, whose mass is 1 on average, after `seen` earlier ones."""
    shares = np.empty(len(g))
    for i in range(len(costs)):
        seen += masses[i]
        scale = softmax_row(costs[i], g, offsets, epsilon, shares)
        rate = averaging_rate(masses[i], seen)
        length = step * masses[i] / np.sqrt(max(seen, 1.0))
        for j in range(len(g)):
            g[j] += length * (b[j] - scale * shares[j])
            mean[j] += rate * (g[j] - mean[j])


@vectorised
def sag_steps(
    costs: Array,
    masses: Array,
    batches: Array,
    b: Array,
    offsets: Array,
    epsilon: float,
    step: float,
    g: Array,
    memory: Array,
    gradient: Array,
) -> None:
    """Make one step of Algorithm 1 for each of the batches, whose rows follow one another in `costs`."""
    shares = np.empty(len(g))
    sent = np.empty(len(g))
    size = len(costs) // len(batches)
    for place in range(len(batches)):
        remembered = memory[batches[place]]
        total = 0.0
        for j in range(len(g)):
            sent[j] = 0.0
        for i in range(place * size, (place + 1) * size):
            scale = masses[i] * softmax_row(costs[i], g, offsets, epsilon, shares)
            total += masses[i]
            for j in range(len(g)):
                sent[j] += scale * shares[j]
        for j in range(len(g)):
            fresh = total * b[j] - sent[j]
            gradient[j] += fresh - remembered[j]
            remembered[j] = fresh
            # A column's curvature is its mass: the divisor is 1 for equal weights, near the solution.
            g[j] += step * gradient[j] / (len(g) * larger(b[j], b[j] - gradient[j]))
