"""Online Sinkhorn between finite samples (Mensch and Peyré, 2020, Algorithm 2, by their equation 6).

Each side keeps its points' potentials with their log-weights folded in. A step fades those, and adds a
batch's potentials as the other side sees them.
"""

from collections.abc import Iterator

import numpy as np

from skot._typing import Array
from skot._validation import check_count, check_number
from skot.geometry.base import Geometry, fold_weights
from skot.solvers.linear.problem import Problem

_FIRST_BATCHES = 16  # in the first pass
_MIN_BATCH = 32


class Online:
    """Steps of `t ** -step_decay`, on batches that grow after each pass. Whole ones are Sinkhorn's own."""

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        *,
        batch_size: int | None = None,
        batch_growth: float = 2.0,
        step_decay: float = 0.5,
    ) -> None:
        self.problem, self.rng = problem, rng
        shorter = min(problem.geometry.sizes)
        usual = max(shorter // _FIRST_BATCHES, _MIN_BATCH)
        self.n_batches = shorter / (usual if batch_size is None else check_count(batch_size, "batch_size"))
        self.growth = check_number(batch_growth, "batch_growth")
        self.decay = check_number(step_decay, "step_decay", at_most=1)
        if self.growth < 1:
            raise ValueError(f"batch_growth must be at least 1; got {batch_growth!r}.")

    def passes(self, g: Array, epsilon: float) -> Iterator[Array]:
        geometry, a, b = self.problem.geometry, self.problem.a, self.problem.b
        p, q = np.full(len(a), -np.inf), fold_weights(g, b, epsilon)
        count = 0
        while (n_batches := round(self.n_batches)) > 1:
            batches = (np.array_split(self.rng.permutation(len(side)), n_batches) for side in (a, b))
            for rows, columns in zip(*batches, strict=True):
                count += 1
                # The second side answers the first side's new weights, which keeps f + g at the right level.
                p = _blend(p, rows, _respond(geometry, rows, q, epsilon), a, count**-self.decay, epsilon)
                response = _respond(geometry.T, columns, p, epsilon)
                q = _blend(q, columns, response, b, count**-self.decay, epsilon)
            self.n_batches /= self.growth
            yield (g := _respond(geometry.T, np.arange(len(b)), p, epsilon))
        while True:
            f = geometry.softmin(fold_weights(g, b, epsilon), epsilon)
            yield (g := geometry.T.softmin(fold_weights(f, a, epsilon), epsilon))


def _respond(geometry: Geometry, batch: Array, h: Array, epsilon: float) -> Array:
    """Return the batch's soft-mins against the points seen so far; infinite where it may pair with none."""
    seen = np.flatnonzero(h > -np.inf)
    part = geometry.take(batch) if len(seen) in (0, len(h)) else geometry.take(batch, seen)
    return part.softmin(h if len(seen) in (0, len(h)) else h[seen], epsilon)


def _blend(h: Array, batch: Array, potentials: Array, masses: Array, step: float, epsilon: float) -> Array:
    batch, potentials = batch[potentials < np.inf], potentials[potentials < np.inf]
    faded = fold_weights(h, np.full(len(h), 1 - step), epsilon)
    fresh = fold_weights(potentials, step * masses[batch] / masses[batch].sum(), epsilon)
    faded[batch] = epsilon * np.logaddexp(faded[batch] / epsilon, fresh / epsilon)
    return faded
