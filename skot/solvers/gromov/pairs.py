"""Many matchings between the samples of collections, under one set of options."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from skot._typing import Array
from skot.backends.compiled.jit import strict
from skot.backends.threads import map_and_sum, thread_count
from skot.geometry.base import Geometry
from skot.solvers.closed_form.quantiles import row_quantile_means
from skot.solvers.gromov.anchors import anchor_draws
from skot.solvers.gromov.problem import make_gromov_problem
from skot.solvers.gromov.result import GromovTransport
from skot.solvers.gromov.search import match
from skot.solvers.gromov.small import MAX_INIT, MAX_SIDE, Space, search
from skot.solvers.gromov.structure import N_QUANTILES
from skot.solvers.linear.options import Options

# Runs of this many starts end well within a second.
_RUN_STARTS = 128


@dataclass
class Sample:
    distances: Geometry
    features: Array  # with no columns if there are none
    weights: Array

    @cached_property
    def space(self) -> Space:
        structure = self.distances.matrix()
        if not np.isfinite(structure).all():
            raise ValueError("A Gromov-Wasserstein distance needs finite distances within each sample.")
        return Space(structure, self.weights.copy(), row_quantile_means(structure, self.weights, N_QUANTILES))


class _Packed(NamedTuple):
    starts: Array
    structure_starts: Array
    structures: Array
    weights: Array
    profiles: Array
    features: Array


@dataclass(frozen=True)
class Matcher:
    alpha: float  # 1 where there are no features
    epsilon: float
    n_init: int | None
    seed: int

    @cached_property
    def _draws(self) -> Array:
        return anchor_draws(self.n_init or MAX_INIT, np.random.RandomState(self.seed))

    def _is_compiled(self, sample: Sample) -> bool:
        return not self.epsilon and len(sample.weights) <= MAX_SIDE

    def _feature_cost(self, x: Sample, y: Sample) -> Array:
        return cdist(x.features, y.features, "sqeuclidean")

    def _solve(self, x: Sample, y: Sample, init: Any = None) -> GromovTransport:
        features = self._feature_cost(x, y) if x.features.size else None
        problem = make_gromov_problem(x.distances, y.distances, x.weights, y.weights, features, self.alpha)
        options = Options(0.0, self.epsilon, "auto", 1e-6, None)
        return match(problem, options, self.n_init or "auto", init, None, self.seed)

    def plan(self, x: Sample, y: Sample, previous: Array | None) -> Array:
        """Return a dense plan. A large problem starts from the previous one."""
        if self._is_compiled(x) and self._is_compiled(y):
            features = (1 - self.alpha) * self._feature_cost(x, y)
            plan = np.empty(features.shape)
            auto = self.n_init is None
            if not np.isnan(search(x.space, y.space, self.alpha, features, self._draws, auto, plan)):
                return plan
        plan = self._solve(x, y, None if previous is None else sparse.csr_array(previous)).plan()
        return plan if self.epsilon else plan.toarray()

    def costs(self, samples: list[Sample], rows: Array, columns: Array) -> Array:
        """Return the cost between `samples[rows[k]]` and `samples[columns[k]]`, for each k."""
        out = np.full(len(rows), np.nan)
        is_small = np.array([self._is_compiled(one) for one in samples])
        chosen = np.flatnonzero(is_small[rows] & is_small[columns])
        if len(chosen):
            packed = _pack([samples[i] for i in np.flatnonzero(is_small)])
            places = np.cumsum(is_small) - 1
            settings = packed, places[rows], places[columns], self.alpha, self._draws, self.n_init is None
            runs = np.array_split(chosen, 1 + len(chosen) * (self.n_init or 8) // _RUN_STARTS)
            map_and_sum(lambda run: (_search_loop(*settings, run, out), 0), runs, thread_count())
        for k in np.flatnonzero(np.isnan(out)):
            out[k] = self._solve(samples[rows[k]], samples[columns[k]]).cost
        return out


def _pack(samples: list[Sample]) -> _Packed:
    sizes = np.array([0, *(len(one.weights) for one in samples)])
    parts = [(one.space.structure.ravel(), one.weights, one.space.profiles, one.features) for one in samples]
    return _Packed(np.cumsum(sizes), np.cumsum(sizes**2), *map(np.concatenate, zip(*parts, strict=True)))


@strict
def _unpack(packed: _Packed, i: int) -> tuple[Space, Array]:
    first, last = packed.starts[i], packed.starts[i + 1]
    entries = packed.structures[packed.structure_starts[i] : packed.structure_starts[i + 1]]
    structure = entries.reshape(last - first, last - first)
    space = Space(structure, packed.weights[first:last], packed.profiles[first:last])
    return space, packed.features[first:last]


@strict
def _search_loop(
    packed: _Packed,
    rows: Array,
    columns: Array,
    alpha: float,
    draws: Array,
    auto: bool,
    run: Array,
    out: Array,
) -> None:
    for k in run:
        x, x_features = _unpack(packed, rows[k])
        y, y_features = _unpack(packed, columns[k])
        n, m = len(x_features), len(y_features)
        features = np.zeros((n, m))
        for i in range(n):
            for j in range(m):
                for axis in range(x_features.shape[1]):
                    features[i, j] += (1 - alpha) * np.square(x_features[i, axis] - y_features[j, axis])
        out[k] = search(x, y, alpha, features, draws, auto, np.empty((n, m)))
