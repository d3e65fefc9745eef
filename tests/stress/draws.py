"""Awkward inputs. All that a case draws follows from its seed."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from skot.geometry import CostMatrix, Grid, HeatKernel, PeriodicGrid, PointCloud, SparseCost, WithinClasses

METRICS = "sqeuclidean", "euclidean", "cityblock", "cosine", "chebyshev"


COSTS = "cloud", "matrix", "grid", "torus", "sparse rows", "callable", "holes", "sparse", "classes", "heat"


class Samples(NamedTuple):
    X: np.ndarray
    Y: np.ndarray
    a: np.ndarray
    b: np.ndarray


def distances(X, Y, metric="euclidean"):
    """In float64, and at a scale that SciPy can square. A zero row is at cosine distance 1 from all."""
    X, Y = np.asarray(X, np.float64), np.asarray(Y, np.float64)
    if metric == "cosine":
        x, y = (one / np.maximum(np.linalg.norm(one, axis=1, keepdims=True), 1e-300) for one in (X, Y))
        return np.where(np.outer(x.any(axis=1), y.any(axis=1)), cdist(x, y, "sqeuclidean") / 2, 1)
    return cdist(X, Y, metric)


class Draw:
    def __init__(self, seed, cost_kind=None):
        self.cost_kind = cost_kind
        self.rng = np.random.default_rng(seed)
        self.is_single = self.chance(0.1)
        reach = self.pick(0, 0, 0, 3, 12, 100)
        self.scale = 10.0 ** (self.rng.uniform(-1, 1) * min(reach, 12 if self.is_single else 100))

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def between(self, low, high):
        """Evenly in the logarithm."""
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def size(self, largest=30, least=1):
        return int(self.rng.integers(least, max(min(self.pick(3, 8, 8, 15, largest), largest), least) + 1))

    def weights(self, n):
        """They sum to 1."""
        kind = self.pick("equal", "equal", "uneven", "whole", "zeros", "slivers", "orders")
        weights = np.ones(n) if kind == "equal" else self.rng.uniform(0.05, 1, n)
        some = self.rng.random(n) < 0.35
        some[self.rng.integers(n)] = False
        if kind == "whole":
            weights = np.ceil(4 * weights)
        elif kind == "zeros":
            weights[some] = 0
        elif kind in ("slivers", "orders"):
            weights[some] = 10.0 ** -self.rng.uniform(0, 300 if kind == "slivers" else 20, some.sum())
        return weights / weights.sum()

    def total(self):
        return 10.0 ** (self.rng.uniform(-1, 1) * self.pick(0, 0, 0, 3, 3 if self.is_single else 100))

    def clouds(self, *sizes, width=None):
        width = width or self.pick(1, 1, 2, 2, 3, 10)
        kind = self.pick("normal", "normal", "lattice", "clusters", "copies", "outlier", "constant", "far")
        rng, n = self.rng, sum(sizes)
        points = rng.normal(size=(n, width)) + np.repeat(rng.normal(size=(len(sizes), width)), sizes, axis=0)
        if kind == "lattice":
            points = points.round()
        elif kind == "clusters":
            points += 20 * rng.normal(size=(3, width))[rng.integers(3, size=n)]
        elif kind == "copies":
            points = points[rng.integers(self.size(n), size=n)]
        elif kind == "outlier":
            points[rng.integers(n)] *= self.between(10, 1e6)
        elif kind == "constant":
            points[: self.pick(sizes[0], n), rng.integers(width)] = 2
        elif kind == "far":
            points += self.between(100, 1e3 if self.is_single else 1e8)
        points = (self.scale * points).astype(np.float32 if self.is_single else np.float64)
        return np.split(points, np.cumsum(sizes)[:-1])

    def samples(self, largest=30, least=1, width=None):
        n, m = self.size(largest, least), self.size(largest, least)
        return Samples(*self.clouds(n, m, width=width), self.weights(n), self.weights(m))

    def edge_lengths(self, n):
        """Those of a connected graph."""
        lengths = self.pick(np.ones((n, n)), self.rng.uniform(0.1, 2, (n, n)))
        lengths = np.triu(lengths * (np.eye(n, k=1) + (self.rng.random((n, n)) < 0.15) > 0), 1)
        return self.scale * (lengths + lengths.T)

    def grid_shape(self, largest=30):
        n_axes = self.pick(1, 2, 2, 3)
        return tuple(self.size(int(largest ** (1 / n_axes))) for _ in range(n_axes))

    def cost(self, largest=30, least=1, may_forbid=True, takes_heat=False):
        """Return a cost of any kind, and its matrix."""
        refused = {"holes", "sparse", "classes"} if not may_forbid else set()
        kinds = [kind for kind in COSTS if kind not in refused and (takes_heat or kind != "heat")]
        kind = self.cost_kind if self.cost_kind in kinds else self.pick(*kinds, *["cloud"] * 3, "matrix")
        if kind in ("grid", "torus"):
            return self._grid_cost(kind, self.grid_shape(largest))
        if kind == "heat":
            lengths = self.edge_lengths(self.size(largest, max(least, 2)))
            return HeatKernel(lengths), shortest_path(sparse.csr_array(lengths)) ** 2
        n, m = self.size(largest, least), self.size(largest, least)
        (X, Y), metric = self.clouds(n, m), self.pick("sqeuclidean", *METRICS)
        # Rows this near to parallel have a cosine cost of few digits, in the reference too.
        metric = "euclidean" if metric == "cosine" and distances(X, Y, metric).max() < 1e-5 else metric
        C = distances(X, Y, metric)
        if kind == "cloud":
            return PointCloud(X, Y, metric), C
        if kind == "callable" and n * m < 100:
            return PointCloud(X, Y, lambda x, y: np.abs(x - y).sum()), distances(X, Y, "cityblock")
        if kind == "sparse rows":
            x, y = (sparse.csr_array(np.pad(one, ((0, 0), (0, 70)))) for one in (X, Y))
            return PointCloud(x, y, "euclidean"), distances(X, Y)
        if kind == "classes":
            rows, columns = self.rng.integers(-1, 2, n), self.rng.integers(-1, 2, m)
            clash = np.add.outer(rows, columns) == 1
            return WithinClasses(PointCloud(X, Y, metric), rows, columns), np.where(clash, np.inf, C)
        return self._stored_cost(kind, C)

    def _grid_cost(self, kind, shape):
        spacing = self.scale * self.pick(np.ones(len(shape)), self.rng.uniform(0.5, 2, len(shape)))
        nodes = np.indices(shape).reshape(len(shape), -1).T
        gaps = np.abs(nodes[:, None] - nodes)
        if kind == "grid":
            return Grid(shape, spacing), np.sum((spacing * gaps) ** 2, axis=2)
        gaps, metric = spacing * np.minimum(gaps, shape - gaps), self.pick(*METRICS[:3])
        C = distances(gaps.reshape(-1, len(shape)), np.zeros((1, len(shape))), metric)
        return PeriodicGrid(shape, spacing, metric), C.reshape(len(nodes), -1)

    def _stored_cost(self, kind, C):
        rng = self.rng
        prohibitive = np.where(rng.random(C.shape) < 0.1, 1e9 * C.max(), C)
        random = self.scale * rng.normal(size=C.shape), self.scale * rng.integers(3, size=C.shape)
        C = self.pick(C, C, -C, prohibitive, *random)
        if kind in ("holes", "sparse"):
            C = np.where(rng.random(C.shape) < self.pick(0.1, 0.3), np.inf, C)
        if kind == "sparse":
            return SparseCost(sparse.coo_array((C[np.inf > C], np.nonzero(np.inf > C)), C.shape)), C
        if self.is_single and np.abs(C[np.inf > C]).max(initial=0) < 1e38:
            return C.astype(np.float32), C.astype(np.float32).astype(np.float64)
        return self.pick(C, CostMatrix(C)), C
