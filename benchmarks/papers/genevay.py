"""Genevay, Cuturi, Peyré and Bach (2016): Figures 1 to 3."""

from itertools import islice

import numpy as np

import skot
from benchmarks.data import bbcsport
from benchmarks.papers import draw
from benchmarks.timing import table
from skot.geometry import CostMatrix, PointCloud
from skot.solvers.linear.problem import Problem
from skot.solvers.linear.stochastic.gradient import SAG

_WORDS, _EPSILON, _PASSES, _TOLERANCES = 2000, 0.01, 600, (1e-1, 1e-2, 1e-3)
_SIZES = np.array([100, 1000, 10_000, 100_000])


def _word_costs(rng):
    counts, y, _, vectors = bbcsport()
    rare = counts.sum(axis=0) < np.sort(counts.sum(axis=0))[-1000]
    usage = [counts[y == label].sum(axis=0) * rare for label in np.unique(y)]
    texts = [vectors[rng.choice(len(vectors), _WORDS, p=used / used.sum())].astype(float) for used in usage]
    for first, second in zip(texts, np.roll(texts, 1, axis=0), strict=True):
        costs = PointCloud(first, second).matrix()
        yield costs / np.median(costs)


def _errors_by_pass(costs, rng):
    kernel, uniform = np.exp(-costs / _EPSILON), np.full(_WORDS, 1 / _WORDS)

    def column_sums(g):
        v = np.exp((g - g.max()) / _EPSILON)
        return v * (uniform / (kernel @ v) @ kernel)

    def sinkhorn(g):
        while True:
            yield (g := g - _EPSILON * np.log(column_sums(g) / uniform))

    problem, zeros = Problem(CostMatrix(costs), uniform, uniform), np.zeros(_WORDS)
    runs = {"Sinkhorn": sinkhorn(zeros)}
    runs |= {f"SAG, {step}/L": SAG(problem, rng, step=step).passes(zeros, _EPSILON) for step in (1, 3, 5)}
    return {
        name: [np.abs(column_sums(g) - uniform).sum() for g in islice(run, _PASSES)]
        for name, run in runs.items()
    }


def _discrete(rng):
    pairs = [_errors_by_pass(costs, rng) for costs in _word_costs(rng)]
    errors = {name: np.array([pair[name] for pair in pairs]) for name in pairs[0]}

    def passes(name, tol):
        return 1 + np.sum(np.minimum.accumulate(errors[name], axis=1) > tol, axis=1)

    def cell(name, tol):
        found, ratio = np.median(passes(name, tol)), np.median(passes("Sinkhorn", tol) / passes(name, tol))
        return f"{found:.0f} ({ratio:.1f})" if found <= _PASSES else f"over {_PASSES}"

    rows = [[name, *(cell(name, tol) for tol in _TOLERANCES)] for name in errors]
    curves = {name: (np.arange(1, _PASSES + 1), np.median(runs, axis=0)) for name, runs in errors.items()}
    return table(["Passes (Sinkhorn's over these) to an L1 error of", *map(str, _TOLERANCES)], rows), curves


def _semidiscrete(rng):
    def mixture():
        means = rng.random((3, 3))
        return lambda n: means[rng.integers(3, size=n)] + 3**0.5 * rng.normal(size=(n, 3))

    sample, sites = mixture(), mixture()(10)
    best = {
        e: skot.LaguerreAssignment(sites, epsilon=e).fit(sample(2_000_000)).potentials_ for e in (0, _EPSILON)
    }

    def error(model, epsilon):
        return np.std(model.potentials_ - best[epsilon]) / np.std(best[epsilon])

    def by_sgd(epsilon, reference):
        model = skot.LaguerreAssignment(sites, epsilon=epsilon).partial_fit(sample(1))
        return [error(model.partial_fit(sample(n)), reference) for n in np.diff(_SIZES, prepend=1)]

    def by_discretising():
        return [
            error(skot.LaguerreAssignment(sites, epsilon=_EPSILON).fit(sample(n)), _EPSILON) for n in _SIZES
        ]

    runs = {
        "SGD, ε = 0.01": lambda: by_sgd(_EPSILON, _EPSILON),
        "Solving on the sample, ε = 0.01": by_discretising,
        **{f"SGD, ε = {e:g}, against ε = 0": lambda e=e: by_sgd(e, 0) for e in (0, 1, 10)},
    }
    return {name: (_SIZES, np.mean([run() for _ in range(10)], axis=0)) for name, run in runs.items()}


def _line_samples(n, rng):
    return rng.normal(size=(n, 1)), rng.choice([-1.0, 1.5], (n, 1)) + 0.4 * rng.normal(size=(n, 1))


def _continuous(rng):
    X, Y = _line_samples(50_000, rng)
    best = skot.solve(PointCloud(X, Y), epsilon=0.1, tol=1e-4).f[:1000]

    def errors(seed):
        model, stream = (
            skot.KernelSGDTransport(epsilon=0.1, init=None, n_init_rows=100),
            np.random.default_rng(seed),
        )
        for size in np.diff(_SIZES, prepend=0):
            source, target = _line_samples(size, stream)
            yield np.std(
                model.partial_fit(source, X_target=target).source_potential(X[:1000]) - best
            ) / np.std(best)

    return {"Kernel SGD on a line": (_SIZES, np.mean([list(errors(seed)) for seed in (1, 2, 3)], axis=0))}


def genevay(folder):
    """## Genevay, Cuturi, Peyré and Bach (2016)

    Figure 1 is redrawn on five pairs of BBCSport topics (Greene and Cunningham 2006; Stanford GloVe), as
    2,000 rare words each, with the cost over its median, ε = 0.01, batches of 20 and no annealing. A pass
    visits each row once, and runs stop after 600. The paper, with 20,000 words in 300 dimensions, finds SAG
    at 3/L about 2.5 times faster than Sinkhorn. We agree; at 5/L it does not converge here.

    Figures 2 and 3 show a potential's relative error, up to a constant: for ten sites and a mixture in three
    dimensions (mean of ten runs), and for a Gaussian and a mixture on a line at ε = 0.1 (three runs). As in
    the paper, SGD passes any fixed sample once it has seen a few times as many draws, a large ε leaves a
    bias, and kernel SGD converges slowly. For equal draws, solving on the sample is more accurate.
    """
    rng = np.random.default_rng(0)
    (passes, discrete), sites, line = _discrete(rng), _semidiscrete(rng), _continuous(rng)
    rows = [[name, *(f"{error:.3f}" for error in errors)] for name, (_, errors) in (sites | line).items()]
    panels = [
        ("Figure 1: L1 error", "passes", discrete),
        ("Figure 2: potential's error", "samples", sites),
        ("Figure 3: potential's error", "samples", line),
    ]
    return "\n\n".join(
        [passes, table(["Samples", *(f"{n:,}" for n in _SIZES)], rows), draw(folder / "genevay.png", panels)]
    )
