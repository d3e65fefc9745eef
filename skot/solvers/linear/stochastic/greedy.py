"""Greenkhorn and its stochastic relatives (Abid and Gower, 2018): rescale one row or column at a time.

Rows and columns are numbered together, rows first, and called lines. Rescaling one changes the sums of the
other side alone, so an update takes linear time (their section 4.1).
"""

from collections.abc import Iterator

import numpy as np

from skot._memory import require_room
from skot._typing import Array
from skot._validation import check_count, check_number, check_option
from skot.geometry.base import fold_weights
from skot.solvers.linear.problem import Problem
from skot.solvers.linear.stochastic.greedy_kernels import Lines, Rule, Sampling, rescale_lines

_BURST_ENTRIES = 2**24  # between returns to Python, where Ctrl-C is heard
_LARGEST_SCALING = 1e30  # beyond this, the scalings are absorbed into the kernel


class Scaling:
    """A positive matrix, on its way to given row and column sums."""

    def __init__(self, matrix: Array, a: Array, b: Array, rule: Rule, rng: np.random.Generator) -> None:
        self.matrix = matrix
        self.transpose = np.ascontiguousarray(matrix.T)
        self.rule = rule
        self.rng = rng
        self.wanted = np.append(a, b)
        self.scalings = np.ones(len(a) + len(b))

    def sums(self) -> Array:
        u, v = np.split(self.scalings, [len(self.matrix)])
        return self.scalings * np.append(self.matrix @ v, self.transpose @ u)

    def update(self, count: int) -> None:
        """Rescale `count` lines, starting from sums that carry no rounding from earlier updates."""
        size = len(self.wanted)
        lines = Lines(self.wanted, self.sums(), self.scalings, np.empty(size), np.empty(size))
        burst = max(_BURST_ENTRIES // size // self.rule.block_size, 1) * self.rule.block_size
        for done in range(0, count, burst):
            draws = self.rng.random(min(burst, count - done))
            rescale_lines(self.matrix, self.transpose, lines, self.rule, draws)


class Greenkhorn:
    """Algorithm 1: always the lines that miss their sums the most."""

    def __init__(self, problem: Problem, rng: np.random.Generator, *, block_size: int = 1) -> None:
        require_room("A kernel and its transpose", problem.geometry.sizes, 16, "solver='auto' needs neither.")
        self.problem, self.rng = problem, rng
        size = min(check_count(block_size, "block_size"), sum(problem.geometry.sizes))
        self.rule = Rule(int(Sampling.GREEDY), 0.0, size)

    def passes(self, g: Array, epsilon: float) -> Iterator[Array]:
        geometry, a, b = self.problem.geometry, self.problem.a, self.problem.b
        while True:
            matrix = np.empty(geometry.sizes)
            f = geometry.kernel(fold_weights(g, b, epsilon), epsilon, matrix)
            matrix *= a[:, None]
            if (matrix.sum(axis=0) < b / _LARGEST_SCALING).any():
                # Only the log domain can revive a column that has underflowed.
                g = geometry.T.softmin(fold_weights(f, a, epsilon), epsilon)
                yield g
                continue
            scaling = Scaling(matrix, a, b, self.rule, self.rng)
            anchor = g
            while np.abs(np.log(scaling.scalings)).max() < np.log(_LARGEST_SCALING):
                scaling.update(len(a) + len(b))
                g = anchor + epsilon * np.log(scaling.scalings[len(a) :])
                yield g


class GreedyStochastic(Greenkhorn):
    """Algorithm 2: lines drawn uniformly, by a power of their violation, or by its softmax."""

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        *,
        sampling: str = "power",
        power: float = 1.0,
        temperature: float = 0.01,
        block_size: int = 1,
    ) -> None:
        super().__init__(problem, rng, block_size=block_size)
        check_option(sampling, "sampling", ("uniform", "power", "softmax"))
        power = check_number(power, "power", positive=True)
        # In units of a line's mean mass, one temperature suits problems of every size.
        n_lines = sum(problem.geometry.sizes)
        temperature = check_number(temperature, "temperature", positive=True) * 2 / n_lines
        parameter = power if sampling == "power" else temperature
        self.rule = self.rule._replace(sampling=int(Sampling[sampling.upper()]), parameter=parameter)
