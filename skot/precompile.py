"""`python -m skot.precompile` fills the compile cache, by solving a problem of each kind."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn import config_context

import skot
from skot import metrics
from skot._typing import Array
from skot.backends.compiled.first_call import compiling_at_once
from skot.geometry import Grid, PointCloud

_Calls = Iterator[Callable[[], Any]]
_LARGE = 12_000  # points, from which every path for large problems is taken


def _clouds(n: int, d: int, dtype: Any = np.float64) -> tuple[Array, Array]:
    X, Y = np.random.default_rng(0).normal(size=(2, n, d)).astype(dtype)
    return X, 1 + Y / 2


def _images(count: int, side: int) -> Array:
    return np.random.default_rng(0).dirichlet(np.ones(side * side), count).reshape(count, side, side)


def _solves() -> _Calls:
    settings: list[dict[str, Any]] = [{}, {"tau": 1.0}, {"mass": 0.5}, {"reg": 0.1}, {"reg": 0.001}]
    for n, d, dtype in (
        (20, 2, np.float64),
        (700, 2, np.float64),
        (700, 12, np.float64),
        (700, 12, np.float32),
    ):
        cloud = PointCloud(*_clouds(n, d, dtype))
        for cost in (cloud, cloud.matrix().astype(dtype)):
            yield from (partial(skot.solve, cost, **one) for one in settings)
        yield partial(skot.solve, cloud, reg=0.1, solver="log")
        yield skot.solve(cloud, reg=0.1).plan
    far_apart = np.eye(48 * 48)[[0, -1]].reshape(2, 48, 48)  # Their kernel underflows.
    yield partial(skot.solve, Grid((48, 48)), *far_apart, epsilon=1.0, solver="log")
    for reg in (0.0, 0.001, 0.1):
        yield partial(skot.solve, Grid((48, 48)), *_images(2, 48), reg=reg)


def _large_solves() -> _Calls:
    for d, reg in ((2, 0.0), (2, 0.1), (2, 0.003), (3, 0.3)):
        yield partial(skot.solve, PointCloud(*_clouds(_LARGE, d)), reg=reg)
    yield partial(skot.solve, Grid((128, 128)), *_images(2, 128))
    yield partial(skot.solve, PointCloud(*_clouds(_LARGE // 4, 2)), reg=0.0003)
    for dtype in (np.float64, np.float32):
        with config_context(working_memory=100):
            yield partial(skot.solve, PointCloud(*_clouds(_LARGE // 2, 30, dtype)), reg=0.1)


def _other_solvers() -> _Calls:
    cloud = PointCloud(*_clouds(20, 2))
    for solver in ("auction", "dual_ascent"):
        yield partial(skot.solve, cloud, solver=solver)
    for solver in ("sag", "asgd", "greenkhorn", "greedy_stochastic"):
        yield partial(skot.solve, cloud, reg=1.0, solver=solver)
    first, second = _images(2, 8)
    yield partial(skot.soft_sort, first)
    yield partial(skot.solve_graph, 1 - np.eye(8), first.sum(axis=0), second.sum(axis=0))
    yield partial(skot.solve_beckmann, Grid((8, 8)), first, second)
    yield partial(skot.solve_dynamic, first, second, max_iter=3)


def _distances() -> _Calls:
    X, Y = _clouds(20, 2)
    weights = np.linspace(1, 2, 20)
    for name in ("wasserstein", "sinkhorn", "sliced", "max_sliced", "linear", "energy", "hausdorff"):
        yield partial(metrics.pairwise_distances, [X, skot.Measure(Y, weights), X + 1], distance=name)
    yield partial(metrics.sliced_wasserstein_distance, X, Y)
    yield partial(metrics.wasserstein_distance, X[:, 0], Y[:, 0], period=1.0)
    yield partial(metrics.spherical_sliced_wasserstein_distance, np.eye(3), -np.eye(3))
    yield partial(skot.SlicedWassersteinEmbedding().fit_transform, [X, Y])
    yield partial(skot.WassersteinKNeighborsTransformer(n_neighbors=1).fit_transform, [X, Y, X + 1])


def _losses() -> _Calls:
    X, Y = (points.reshape(2, 10, 2) for points in _clouds(20, 2))
    for loss in (
        metrics.sinkhorn_divergence,
        metrics.wasserstein_distance,
        metrics.sliced_wasserstein_distance,
        metrics.energy_distance,
    ):
        yield partial(loss, X, Y)


def _gromov() -> _Calls:
    X, Y = _clouds(20, 2)
    yield partial(metrics.gromov_wasserstein_distance, X, Y)
    for reg, mass in ((0.0, None), (0.1, None), (0.0, 0.5)):
        yield partial(skot.solve_gromov, PointCloud(X, X), PointCloud(Y, Y), reg=reg, mass=mass)


def _estimators() -> _Calls:
    for dtype in (np.float64, np.float32):
        X, Y = _clouds(500, 12, dtype)
        y = X[:, 0] > 0
        for mapping in (skot.DomainAdapter(), skot.BarycentricMapping(), skot.BarycentricMapping(reg=0)):
            yield partial(mapping.fit_transform, X, y, X_target=Y)
        yield partial(skot.AdaptedClassifier().fit, X, y, X_target=Y)
    X, Y = _clouds(200, 2)
    yield partial(metrics.shift_report, X, Y)
    yield partial(skot.SlicedMapping(n_steps=3).fit_transform, X, X_target=Y)
    yield partial(skot.WassersteinBarycenter().fit, [X[:20], Y[:20]])
    yield partial(skot.WassersteinBarycenter(Grid((8, 8))).fit, _images(2, 8))


def _cells() -> _Calls:
    X, Y = _clouds(200, 2)
    yield partial(skot.BalancedKMeans(3).fit, X)
    yield partial(skot.BalancedKMeans(3, max_size=80).fit, X)
    yield partial(skot.LaguerreAssignment(Y[:5]).fit, X)
    yield from [partial(skot.LaguerreAssignment(Y[:5]).partial_fit, X)] * 2  # The first batch only starts it.
    for n_sites, d in ((5, 2), (3000, 2), (5, 3)):
        sites = np.random.default_rng(0).random((n_sites, d))
        yield partial(skot.LaguerreAssignment(sites).fit_density, bounds=[(0, 1)] * d)


FAMILIES = {
    "solve": _solves,
    "large": _large_solves,
    "other": _other_solvers,
    "distances": _distances,
    "losses": _losses,
    "gromov": _gromov,
    "estimators": _estimators,
    "cells": _cells,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m skot.precompile", description="Fill skot's compile cache.")
    parser.add_argument("families", nargs="*", help=f"some of {', '.join(FAMILIES)}; by default all")
    names = parser.parse_args(arguments).families or list(FAMILIES)
    if unknown := set(names) - set(FAMILIES):
        parser.error(f"there is no family {unknown.pop()!r}; choose from {', '.join(FAMILIES)}")
    with compiling_at_once(), warnings.catch_warnings(action="ignore"):
        for name in names:
            started = time.monotonic()
            for call in FAMILIES[name]():
                call()
            print(f"{name}: {time.monotonic() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
