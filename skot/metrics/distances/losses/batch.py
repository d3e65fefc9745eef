"""What a loss reads, and what it gives."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from skot._arrays import device_of, namespace, to_host
from skot._scaling import NEGLIGIBLE
from skot._typing import Array
from skot.measures.collection import Collection

Wanted = tuple[bool, ...]  # whether the gradient in X, Y, a and b is


class Evaluation(NamedTuple):
    values: Any  # (B,); NaN for the pairs that a quick method leaves to the general one
    slopes: list[Any]  # in X, Y, a and b; None if not wanted, and a ValueError if there is none

    def root(self, p: float = 2) -> "Evaluation":
        """Take the p-th root of the values, whose slope at 0 counts as 0."""
        xp = namespace(self.values)
        is_zero = self.values <= 0
        powers = xp.where(is_zero, 1.0, self.values)
        roots = xp.where(is_zero, 0.0, powers ** (1 / p))
        return Evaluation(roots, self.times(roots / powers / p).slopes)

    def times(self, factors: Any) -> "Evaluation":
        """Multiply each pair's value and slopes by its factor."""
        xp = namespace(factors)
        slopes = [
            None if one is None else one * xp.reshape(factors, (-1,) + (1,) * (one.ndim - 1))
            for one in self.slopes
        ]
        return Evaluation(self.values * factors, slopes)


@dataclass(frozen=True)
class Batch:
    X: Any  # (B, n, d)
    Y: Any  # (B, m, d)
    a: Any  # (B, n), with rows that sum to 1
    b: Any

    @property
    def arrays(self) -> tuple[Any, Any, Any, Any]:
        return self.X, self.Y, self.a, self.b

    def __len__(self) -> int:
        return int(self.X.shape[0])

    def take(self, run: slice) -> "Batch":
        return Batch(*(one[run, ...] for one in self.arrays))

    def on_host(self) -> "Batch":
        X, Y, a, b = (np.array(to_host(one), np.float64) for one in self.arrays)
        return Batch(X, Y, a / a.sum(axis=1, keepdims=True), b / b.sum(axis=1, keepdims=True))

    def blank(self, wanted: Wanted) -> Evaluation:
        """Return an evaluation that leaves every pair."""
        xp = namespace(self.X)
        zeros = partial(xp.zeros, dtype=self.X.dtype, device=device_of(self.X))
        slopes = [
            zeros(one.shape) if is_wanted else None
            for one, is_wanted in zip(self.arrays, wanted, strict=True)
        ]
        return Evaluation(zeros(len(self)) + xp.nan, slopes)

    @cached_property
    def collections(self) -> tuple[Collection, Collection]:
        """Both sides on the host, without their padding. An atom is a place in the flattened batch."""
        return _collection(self.X, self.a), _collection(self.Y, self.b)


def _collection(points: Array, weights: Array) -> Collection:
    is_kept = weights > NEGLIGIBLE
    starts = np.append(0, np.cumsum(is_kept.sum(axis=1)))
    flat = np.ascontiguousarray(points).reshape(-1, points.shape[2])
    return Collection(starts, np.flatnonzero(is_kept), weights[is_kept], flat, flat.dtype)
