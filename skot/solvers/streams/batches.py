"""Cutting one call's rows into batches."""

from typing import NamedTuple

import numpy as np

from skot._typing import Array


class Batch(NamedTuple):
    points: Array
    masses: Array  # which sum to 1
    slots: Array  # the rows' places in their sample, counted back from its end


class Sample(NamedTuple):
    points: Array
    weights: Array  # positive, and summing to 1
    n_rows: int  # that it stands for

    def shuffled(self, batch_size: int, rng: np.random.Generator) -> "Sample":
        """Batches all count alike, so rows of unequal weight that fill several are repeated in proportion."""
        n = len(self.points)
        weights = self.weights
        order = np.arange(n)
        if n > batch_size and weights.max() > 1.001 * weights.min():
            order = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(2 * n) + rng.random()) / (2 * n))
            weights = np.full(n, 1 / (2 * n))
        order = rng.permutation(order)
        return Sample(self.points[order].astype(np.float64), weights[order], self.n_rows)

    def batch(self, start: int, size: int) -> Batch:
        """Take the rows from `start` on, going round."""
        return self._at((start + np.arange(min(size, len(self.points)))) % len(self.points))

    def random_batch(self, size: int, rng: np.random.Generator) -> Batch:
        return self._at(rng.choice(len(self.points), min(size, len(self.points)), replace=False))

    def _at(self, places: Array) -> Batch:
        weights = self.weights[places]
        return Batch(self.points[places], weights / weights.sum(), places - len(self.points))
