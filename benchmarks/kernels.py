"""How near the hot kernels come to what the machine can do."""

from functools import partial

import numpy as np

from benchmarks.data import clouds
from benchmarks.timing import table, timed
from skot.backends.compiled.intrinsics import exp2
from skot.backends.compiled.jit import vectorised
from skot.backends.threads import map_and_sum, thread_count
from skot.geometry import CostMatrix, PointCloud
from skot.solvers.linear.entropic.kernels import build_kernel

_N = 4000
_ROUNDS = 9


@vectorised
def _only_exponentials(powers, out, repeats):
    for _ in range(repeats):
        for j in range(len(powers)):
            out[j] = exp2(powers[j], powers.dtype.type(-100))


@vectorised
def _only_reading(values):
    total = 0.0
    for j in range(len(values)):
        total += values[j]
    return total


def _rate(run, amount):
    run()
    return amount / timed(run)[0] / 1e9


def _in_threads(task, items):
    return lambda: map_and_sum(lambda item: (task(item), 0), items, len(items))


def _exp_limit(dtype, size=1024, repeats=10_000):
    inputs = [-np.ones(size, dtype) for _ in range(thread_count())]
    run = _in_threads(lambda powers: _only_exponentials(powers, np.empty_like(powers), repeats), inputs)
    return _rate(run, len(inputs) * size * repeats)


def _read_limit(n_bytes):
    return _rate(_in_threads(_only_reading, np.array_split(np.ones(n_bytes // 8), thread_count())), n_bytes)


def _row(name, run, amount, measure_limit, unit):
    """Take the kernel and its limit in turns, so that both meet the same noise."""
    rates, limits = np.transpose([(_rate(run, amount), measure_limit()) for _ in range(_ROUNDS)])
    shares = rates / limits
    return [
        name,
        f"{np.median(rates):.1f} {unit}",
        f"{np.median(limits):.1f} {unit}",
        f"{np.median(shares):.0%}",
        f"{shares.min():.0%} to {shares.max():.0%}",
    ]


def kernel_limits(folder):
    """## Kernels against the machine's limits

    n = 4,000, d = 3, on all threads; medians of nine rounds. The limits are measured in the same rounds: a
    loop that only sums an array of the same size, and one that only takes exponentials within the first-level
    cache. The exponential kernels also compute each cost and its row's maximum, which is the rest of their
    time.

    Three fall short of half. A sparse pass reads and writes one scattered value for each entry, which no
    vector instruction of this processor speeds up. A float32 exponential is so quick that the cost, the
    maximum and the sums outweigh it. A float32 kernel also takes its exponents in float64, as a `tol` of 1e-6
    needs, and must be written to memory.
    """
    cloud, zeros, weights = PointCloud(*clouds(_N, 3)).scanning(), np.zeros(_N), np.full(_N, 1 / _N)
    stored, single = CostMatrix(cloud.matrix()), zeros.astype(np.float32)
    dense, sparse = (build_kernel(cloud, zeros, weights, epsilon, 1e-6).matrix for epsilon in (5.0, 0.1))
    assert sparse.is_sparse
    reading = [
        ("Sinkhorn pass, dense float32 kernel", lambda: dense.round_trip(weights, weights, True), 4 * _N**2),
        (
            "Sinkhorn pass, sparse kernel",
            lambda: sparse.round_trip(weights, weights, True),
            12 * sparse.entries.nnz,
        ),
        ("Pricing a stored matrix", lambda: stored.cheapest(zeros, 8, zeros), 8 * _N**2),
    ]
    exponentiating = [
        ("Building a float32 kernel", lambda: cloud.kernel(zeros, 5.0, dense.entries), np.float32),
        ("Matrix-free pass, float32", lambda: cloud.sweep(single, 5.0, weights, False), np.float32),
        ("Matrix-free pass, float64", lambda: cloud.sweep(zeros, 5.0, weights, False), np.float64),
    ]
    rows = [_row(name, run, size, partial(_read_limit, size), "GB/s") for name, run, size in reading]
    rows += [
        _row(name, run, _N**2, partial(_exp_limit, dtype), "G exp/s") for name, run, dtype in exponentiating
    ]
    return table(["Kernel", "Rate", "Limit", "Share", "Range"], rows)
