"""Mensch and Peyré (2020): Figures 1, 2 and 4."""

import numpy as np
from scipy.stats import norm
from sklearn.base import clone

import skot
from benchmarks.papers import draw
from benchmarks.timing import table
from skot.geometry import PointCloud
from skot.geometry.base import fold_weights
from skot.solvers.linear.problem import Problem
from skot.solvers.linear.stochastic.driver import online_start

_GRID = np.linspace(-2, 2, 2000)[:, None]
_EPSILON, _BATCH, _RUNS = 0.01 * 16, 100, 5
_SIZES = _BATCH * np.array([1, 4, 16, 64, 256])
_ITERATIONS = np.array([1, 2, 4, 8, 16, 32])


def _mixture(means, deviations):
    density = norm.pdf(_GRID, means, deviations).sum(axis=1)
    return density / density.sum()


_A, _B = _mixture([-1.0, 0.2, 1.0], [0.4, 0.2, 0.4]), _mixture([-0.6, 1.2], [0.6, 0.3])


def _models():
    online = skot.OnlineSinkhorn(epsilon=_EPSILON, batch_size=_BATCH, n_init_rows=_BATCH, max_atoms=None)
    settings = {
        "Random Sinkhorn": {"step_decay": 0, "averaging_decay": 0, "max_atoms": 8192},
        "Random Sinkhorn, averaged": {"step_decay": 0, "averaging_decay": 0.5},
        "Online Sinkhorn": {"averaging_decay": 0},
        "Online Sinkhorn, averaged": {"averaging_decay": 0.5},
    }
    models = {name: clone(online).set_params(**params) for name, params in settings.items()}
    kernel = skot.KernelSGDTransport(epsilon=_EPSILON, batch_size=_BATCH, n_init_rows=_BATCH, init=None)
    return models | {
        "Kernel SGD": kernel,
        "`OnlineSinkhorn`'s defaults": skot.OnlineSinkhorn(epsilon=_EPSILON),
    }


def _stream_errors(model, best, seed):
    rng = np.random.default_rng(seed)
    for size in np.diff(_SIZES, prepend=0):
        model.partial_fit(rng.choice(_GRID, size, p=_A), X_target=rng.choice(_GRID, size, p=_B))
        yield np.ptp(model.source_potential(_GRID) - best.f) + np.ptp(model.target_potential(_GRID) - best.g)


def _fixed_errors(best, seed):
    rng = np.random.default_rng(seed)
    for size in _SIZES:
        found = skot.solve(
            PointCloud(_GRID, _GRID), *(rng.multinomial(size, p) / size for p in (_A, _B)), epsilon=_EPSILON
        )
        yield np.ptp(found.f - best.f) + np.ptp(found.g - best.g)


def _sinkhorn_errors(g, best):
    cloud = PointCloud(_GRID, _GRID)
    for done in range(1, _ITERATIONS[-1] + 1):
        if done in _ITERATIONS:
            yield np.ptp(g - best.g)
        g = _iterate(cloud, g)


def _iterate(cloud, g):
    f = cloud.softmin(fold_weights(g, _B, _EPSILON), _EPSILON)
    return cloud.softmin(fold_weights(f, _A, _EPSILON), _EPSILON)


def mensch_peyre(folder):
    """## Mensch and Peyré (2020)

    Two mixtures on a grid of 2,000 points, with ε a hundredth of the largest cost, batches of 100 and steps
    of 1/√t. The error is the range of `f - f*` plus that of `g - g*`, as the mean of five runs.

    As in the paper, online Sinkhorn keeps improving, passes a fixed sample of a batch's size, random
    Sinkhorn and kernel SGD, and gives a better start than one Sinkhorn iteration. Unlike there, averaging
    does not speed it up, and averaged random Sinkhorn is as good within these samples. Sinkhorn on all the
    rows drawn is more accurate than any, which is why `OnlineSinkhorn` solves its first 4,096 rows whole.
    """
    rng, cloud = np.random.default_rng(0), PointCloud(_GRID, _GRID)
    best = skot.solve(cloud, _A, _B, epsilon=_EPSILON, tol=1e-9)
    errors = {
        "Sinkhorn on a fixed sample of that size": [list(_fixed_errors(best, seed)) for seed in range(_RUNS)]
    }
    errors |= {
        name: [list(_stream_errors(clone(model), best, seed)) for seed in range(_RUNS)]
        for name, model in _models().items()
    }
    curves = {name: (_SIZES, np.mean(runs, axis=0)) for name, runs in errors.items()}
    starts = {
        "Sinkhorn": [_iterate(cloud, np.zeros(len(_B)))],
        "Online, then Sinkhorn": [
            online_start(Problem(cloud, _A, _B), _EPSILON, rng).g for _ in range(_RUNS)
        ],
    }
    warm = {
        name: (_ITERATIONS, np.mean([list(_sinkhorn_errors(g, best)) for g in runs], axis=0))
        for name, runs in starts.items()
    }
    tables = [
        table(
            [title, *(f"{x:,}" for x in sizes)],
            [[name, *(f"{error:.2g}" for error in means)] for name, (_, means) in found.items()],
        )
        for title, sizes, found in (
            ("Samples", _SIZES, curves),
            ("Passes, and the error of g", _ITERATIONS, warm),
        )
    ]
    panels = [
        ("Figures 1 and 4: potentials' error", "samples", curves),
        ("Figure 2: error of g", "passes", warm),
    ]
    return "\n\n".join([*tables, draw(folder / "mensch_peyre.png", panels)])
