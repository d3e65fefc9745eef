"""Abid and Gower (2018): Figures 1 to 3."""

import numpy as np

from benchmarks.data import mnist
from benchmarks.papers import draw
from benchmarks.timing import table
from skot.geometry import PointCloud
from skot.solvers.linear.stochastic.greedy import Scaling
from skot.solvers.linear.stochastic.greedy_kernels import Rule, Sampling

_LAMBDA, _PAIRS, _BINS = 10, 20, 784
_SWEEPS = np.array([1, 2, 4, 8, 16, 32, 64, 128])  # of 784 updates each
_RULES = {
    "Greenkhorn": (Sampling.GREEDY, 0, 1),
    "Power 1": (Sampling.POWER, 1, 1),
    "Power 5": (Sampling.POWER, 5, 1),
    "Softmax, T = 1e-3": (Sampling.SOFTMAX, 1e-3, 1),
    "Softmax, T = 1e-6": (Sampling.SOFTMAX, 1e-6, 1),
    "Uniform": (Sampling.UNIFORM, 0, 1),
    "Power 1, blocks of 16": (Sampling.POWER, 1, 16),
    "Power 1, blocks of 112": (Sampling.POWER, 1, 112),
}


def _greedy(kernel, a, b, rule, rng):
    scaling = Scaling(kernel, a, b, Rule(int(rule[0]), float(rule[1]), rule[2]), rng)
    for count in np.diff(_SWEEPS, prepend=0):
        scaling.update(count * _BINS)
        yield np.abs(scaling.sums() - scaling.wanted).sum()


def _sinkhorn(kernel, a, b):
    u = v = np.ones(_BINS)
    for sweep in range(1, _SWEEPS[-1] + 1):
        u, v = (a / (kernel @ v), v) if sweep % 2 else (u, b / (u @ kernel))
        if sweep in _SWEEPS:
            yield np.abs(u * (kernel @ v) - a).sum() + np.abs(v * (u @ kernel) - b).sum()


def abid_gower(folder):
    """## Abid and Gower (2018)

    The L1 error of both marginals after so many updates of a row or a column, as the mean over 20 pairs of
    MNIST images (LeCun, Cortes and Burges), with 0.01 added to each pixel's intensity in [0, 1]. The kernel
    is `exp(-10 C)` for the cityblock distance in pixels, scaled to mass 1, with no annealing.

    As in the paper, both greedy methods need fewer updates than Sinkhorn, power 1 leads in the short term,
    high powers and low temperatures approach Greenkhorn, and blocks cost little. Later, power 1 is no better
    than Greenkhorn, and over the first two sweeps Sinkhorn leads.
    """
    rng, pixels = np.random.default_rng(0), np.argwhere(np.ones((28, 28)))
    kernel = np.exp(-_LAMBDA * PointCloud(pixels, pixels, "cityblock").matrix())
    kernel /= kernel.sum()
    images = rng.choice(mnist()[0].reshape(-1, _BINS), (_PAIRS, 2), replace=False) / 255 + 0.01
    pairs = images / images.sum(axis=2, keepdims=True)
    errors = {"Sinkhorn": [list(_sinkhorn(kernel, *pair)) for pair in pairs]}
    errors |= {
        name: [list(_greedy(kernel, *pair, rule, rng)) for pair in pairs] for name, rule in _RULES.items()
    }
    curves = {name: (_SWEEPS * _BINS, np.mean(runs, axis=0)) for name, runs in errors.items()}
    names = list(curves)
    groups = {"Figure 1": names[:3], "Figure 2": names[1:7], "Figure 3": [names[2], *names[7:]]}
    panels = [
        (f"{title}: L1 error", "updates", {name: curves[name] for name in group})
        for title, group in groups.items()
    ]
    rows = [[name, *(f"{error:.3f}" for error in means[1::2])] for name, (_, means) in curves.items()]
    header = ["Updates", *(f"{count * _BINS:,}" for count in _SWEEPS[1::2])]
    return f"{table(header, rows)}\n\n{draw(folder / 'abid_gower.png', panels)}"
