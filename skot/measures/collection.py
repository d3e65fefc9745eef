"""The one internal form of a collection of distributions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from skot._scaling import without_negligible
from skot._typing import Array
from skot.geometry import Grid
from skot.geometry.spread import sample_by_weight


@dataclass(frozen=True)
class Collection:
    """Sample i puts the weights `weights[starts[i]:starts[i + 1]]` on the same run of `atoms`.

    An atom is a row of `points`. Within a sample the atoms ascend, and their weights are positive and sum
    to 1. Every field is plain data, so estimators store `vars(collection)`.
    """

    starts: Array
    atoms: Array
    weights: Array
    points: Array  # float64; the bins of histograms, or all the clouds' points; no columns beside a table
    dtype: np.dtype  # of the user's data
    is_histograms: bool = False
    grid: Grid | None = None  # if the bins are its nodes
    table: Array | None = None  # the ground costs between the bins, if those were given
    names: list[str] | None = None  # of the bins or the coordinates, if data frames gave them
    # For samples that share no space: a dict for each, with its "structure" or its own "points". The field
    # `points` then holds the nodes' features.
    spaces: Any = None
    domain: Any = None  # the geometry between the bins, if they have neither coordinates nor a table
    summaries: Any = None  # what a distance needs to know of each sample, one row each
    totals: Any = None  # of histograms, before they were normalised

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    def span(self, i: int) -> slice:
        return slice(self.starts[i], self.starts[i + 1])

    def cloud_of(self, i: int) -> tuple[Array, Array]:
        return self.points_of(i), self.weights_of(i)

    def weights_of(self, i: int) -> Array:
        return self.weights[self.span(i)]

    def points_of(self, i: int) -> Array:
        atoms = self.atoms[self.span(i)]
        is_run = atoms[-1] - atoms[0] == len(atoms) - 1
        return self.points[atoms[0] : atoms[-1] + 1] if is_run else self.points[atoms]

    def matrix(self) -> Any:
        """Return the weights as a CSR array of samples by atoms."""
        return sparse.csr_array((self.weights, self.atoms, self.starts), shape=(len(self), len(self.points)))

    def histogram(self, i: int) -> Array:
        return np.bincount(self.atoms[self.span(i)], self.weights_of(i), len(self.points))

    def take(self, samples: Array | slice) -> "Collection":
        """Return some of the samples, over the same points."""
        firsts = self.starts[:-1][samples]
        sizes = self.starts[1:][samples] - self.starts[:-1][samples]
        starts = np.append(0, np.cumsum(sizes))
        kept = np.repeat(firsts - starts[:-1], sizes) + np.arange(starts[-1])
        spaces = None if self.spaces is None else self.spaces[samples]
        summaries = None if self.summaries is None else self.summaries[samples]
        atoms, weights = self.atoms[kept], self.weights[kept]
        totals = None if self.totals is None else self.totals[samples]
        return replace(
            self,
            starts=starts,
            atoms=atoms,
            weights=weights,
            spaces=spaces,
            summaries=summaries,
            totals=totals,
        )

    def layout(self) -> "Collection":
        """Return no samples: only what is needed to read others like these."""
        empty = self.take(slice(0))
        return empty if self.is_histograms else replace(empty, points=np.empty((0, self.dimension)))

    def _keys(self) -> Array:
        """Return a number for each atom that depends only on where it is."""
        if self.is_histograms:
            return np.arange(len(self.points), dtype=np.float64)
        return self.points @ np.sqrt(np.arange(2, self.dimension + 2))

    def pooled(self, count: int) -> tuple[Array, Array]:
        """Return at most `count` weighted atoms that stand for the mean sample, in any order of samples."""
        weights = np.bincount(self.atoms, self.weights, len(self.points)) / len(self)
        atoms = np.argsort(self._keys(), kind="stable")
        atoms = atoms[weights[atoms] > 0]
        chosen, weights = sample_by_weight(weights[atoms], count)
        return atoms[chosen], weights

    def representatives(self, count: int) -> Array:
        """Pick at most `count` varied samples, the same ones in whatever order they come."""
        order = np.argsort(self.matrix() @ self._keys(), kind="stable")
        count = min(count, len(order))
        return order[((np.arange(count) + 0.5) * len(order) / count).astype(np.int64)]


def stack_clouds(clouds: Sequence[tuple[Array, Array]], is_exact: bool = False) -> Collection:
    """Join checked points and weights. A single cloud may share the memory of its points."""
    clouds = clouds if is_exact else [(X, without_negligible(a)) for X, a in clouds]
    kept = [(X, a) if a.all() else (X[a > 0], a[a > 0]) for X, a in clouds]
    points = kept[0][0] if len(kept) == 1 else np.concatenate([X for X, _ in kept], dtype=np.float64)
    return Collection(
        starts=np.cumsum([0, *(len(a) for _, a in kept)]),
        atoms=np.arange(len(points)),
        weights=np.concatenate([a / a.sum() for _, a in kept]),
        points=np.ascontiguousarray(points, np.float64),
        dtype=np.result_type(*{X.dtype for X, _ in kept}),
    )
