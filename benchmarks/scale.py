"""Sections on large problems."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import gmean
from sklearn.datasets import load_sample_image

import skot
from benchmarks.data import clouds, load
from benchmarks.processes import in_own_process
from benchmarks.timing import SEEDS, race_row, race_table, seconds, table, timed
from skot.geometry import PointCloud

PLOT = "scale.png"
_MAX_REPEATED = 100_000  # points
_WARM_UP = 6000  # points, which load every kernel


def _name(reg, d, dtype="float64"):
    kind = f"Entropic, `reg={reg}`" if reg else "Exact"
    return f"{kind}, d = {d}" + (", float32" if dtype == "float32" else "")


def solve_time(X, Y, **arguments):
    elapsed, transport = timed(lambda: skot.solve(PointCloud(X, Y), verbose=False, **arguments))
    assert transport.converged
    return elapsed


def pair_of_times(reg, d, dtype, sizes, seed):
    """Run by `growth`, in a process of its own."""
    problems = (
        [points.astype(dtype, copy=False) for points in clouds(n, d, seed)] for n in (_WARM_UP, *sizes)
    )
    return [solve_time(*problem, reg=reg) for problem in problems][1:]


def growth(folder):
    """## Large problems

    skot alone, converged at the default `tol`. Times are medians over three problems, and the growth is
    their ratio. The memory is the highest peak of a whole process that solves both sizes.
    """
    regimes = [
        (0.1, 2, "float64", (100_000, 1_000_000)),
        (0.1, 3, "float64", (100_000, 1_000_000)),
        (0.001, 2, "float64", (10_000, 100_000)),
        (0, 2, "float64", (20_000, 200_000)),
        (0.1, 50, "float64", (4000, 20_000)),
        (0.1, 768, "float32", (4000, 20_000)),
    ]
    rows = []
    for *kind, sizes in regimes:
        times, peaks = zip(
            *(in_own_process(pair_of_times, *kind, sizes, seed) for seed in SEEDS), strict=True
        )
        small, large = np.median(times, axis=0)
        ratios = [second / first for first, second in times]
        spread = f"**{large / small:.0f}** ({min(ratios):.0f} to {max(ratios):.0f})"
        points = f"{sizes[0]:,} to {sizes[1]:,}"
        rows.append(
            [_name(*kind), points, seconds(small), seconds(large), spread, f"{max(peaks) / 1e9:.2f} GB"]
        )
        print(*rows[-1], times, flush=True)
    return table(["Problem", "Points", "From", "To", "Growth", "Memory"], rows)


def _mean_curve(reg, d, sizes):
    curves = []
    for seed in SEEDS:
        X, Y = clouds(sizes[-1], d, seed)
        own = sizes[sizes <= _MAX_REPEATED] if curves else sizes
        curves.append([solve_time(X[:n], Y[:n], reg=reg) for n in (_WARM_UP, 100, *own)][2:])
    n_shared = len(curves[-1])
    return np.append(gmean([curve[:n_shared] for curve in curves]), curves[0][n_shared:])


def time_against_size(folder):
    """## Time against size

    Each curve takes ever more points of the same problems: up to 100,000 it is the geometric mean over three,
    and beyond it follows the first. In 50 dimensions time is quadratic, and the curve ends early; its kernel
    passes the memory budget at 11,600 points. The last column is for the steepest stretch between two dots.
    """
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    rows = []
    for reg, d, largest in ((0.1, 2, 6), (0.1, 3, 6), (0.001, 2, 6), (0, 2, 6), (0.1, 50, 4.7)):
        sizes = np.round(10 ** np.arange(2, largest + 0.01, 1 / 3)).astype(int)
        times = _mean_curve(reg, d, sizes)
        axes.loglog(sizes, times, "o-", markersize=3, label=_name(reg, d).replace("`", ""))
        steepest = np.max(np.diff(np.log(times)) / np.diff(np.log(sizes)))
        rows.append([_name(reg, d), f"{sizes[-1]:,}", seconds(times[-1]), f"{steepest:.1f}"])
        print(*rows[-1], np.round(times, 3), flush=True)
    axes.set(xlabel="points on each side", ylabel="seconds")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(folder / PLOT, dpi=100)
    return f"![Time against n]({PLOT})\n\n{table(['Problem', 'Points', 'Time', 'Steepest power of n'], rows)}"


def large_peers(folder):
    """## Beside GeomLoss and lapjv

    GeomLoss runs its multiscale backend on KeOps, in float32, with its default scaling. Both sides are asked
    for the entropic value at `reg=0.1`, ours with `tol=1e-3`, and compared with a solve to 1e-8. `lapjv`
    solves the assignment on a stored matrix in float32, its default and far faster mode, and the costs
    must agree to 1e-5.
    """
    from benchmarks import peers  # Their libraries would count in the memory that `growth` measures.

    races, errors = zip(*(peers.multiscale(100_000, 2, seed) for seed in SEEDS), strict=True)
    rows = [race_row("Entropic, n = 100,000, d = 2", "GeomLoss", races)]
    rows.append(
        race_row("Exact, n = 1,000, d = 2", "`lapjv`", [peers.assignment(1000, 2, seed) for seed in SEEDS])
    )
    ours, theirs = np.array(errors).T
    accuracy = (
        f"Our value is off by at most {ours.max():.0e} of itself, and GeomLoss's by {theirs.min():.2%} to "
        f"{theirs.max():.2%}."
    )
    return f"{race_table(rows)}\n\n{accuracy}"


def real_clouds(folder):
    """## Large real clouds

    The colours of scikit-learn's two photographs, and the two halves of the HIPC cytometry panel (Finak et
    al.) on its first markers, standardised. A tenth is every tenth point.
    """
    colours = [load_sample_image(name).reshape(-1, 3) / 255 for name in ("china.jpg", "flower.jpg")]
    cells = load("hipc_flow")["X"].astype(float)
    halves = np.array_split((cells - cells.mean(axis=0)) / cells.std(axis=0), 2)
    problems = [("Colours", colours, reg) for reg in (0.1, 0.01)]
    problems += [
        ("Cytometry", [half[:, :d] for half in halves], reg)
        for d, reg in ((2, 0.1), (3, 0.1), (2, 0.01), (2, 0))
    ]
    rows = []
    for name, (X, Y), reg in problems:
        times = [solve_time(X[::step], Y[::step], reg=reg) for step in (50, 10, 1)][1:]
        rows.append([name, _name(reg, X.shape[1]), f"{len(X):,}", *map(seconds, times)])
        print(*rows[-1], flush=True)
    return table(["Data", "Problem", "Points", "A tenth", "All"], rows)


def on_dask(folder):
    """## One solve on Dask

    A pass at d = 50 whose kernel is computed again each time, on a local cluster of two workers with one
    thread each. Three things are measured: the time for a pair, the bytes for a point that cross the
    loopback interface in a pass, and the scheduler's time for a shard, from passes over 100 tiny ones.

    The times for more workers are **expected, not measured**: the pairs' time is shared, and to it are added
    the scheduler's, and each worker's part of those bytes, as if all went through one link of 1 GB/s.
    """
    import psutil
    from distributed import Client, LocalCluster
    from sklearn import config_context

    from skot.backends.cluster import Cluster
    from skot.solvers.linear.entropic.kernels import build_kernel
    from skot.solvers.linear.entropic.sharded import Sharded

    def passes(n, seats_per_thread):
        cloud, weights = PointCloud(*clouds(n, 50)), np.full(n, 1 / n)
        with config_context(working_memory=200):
            cluster = Cluster(client)
        cluster.seats *= seats_per_thread
        matrix = build_kernel(
            Sharded(cloud, cluster, cluster.send(cloud)), 0 * weights, weights, 50.0, 1e-6
        ).matrix
        run = partial(matrix.round_trip, np.ones(n), weights, True)
        run()
        before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        run()
        traffic = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before
        return timed(run, fill=3)[0], traffic

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as local, Client(local) as client:
        n = 20_000
        elapsed, traffic = passes(n, 1)
        shard_time = passes(1000, 50)[0] / 100
    pair_time = 2 * (elapsed - 2 * shard_time) / n**2
    rows = []
    for size in (100_000, 1_000_000):
        times = [
            pair_time * size**2 / count + count * (shard_time + traffic / (2 * n) * size / 1e9)
            for count in (2, 10, 100)
        ]
        rows.append([f"{size:,}", *map(seconds, times), f"{2 * times[0] / times[2]:.0f}"])
    measured = (
        f"A pair takes {1e9 * pair_time:.1f} ns, and a shard {seconds(shard_time)}. A pass moves "
        f"{traffic / n:.0f} bytes in all for each point of a side, whose coordinates take 400."
    )
    return f"{measured}\n\n{table(['Points', '2 workers', '10', '100', 'Speed-up of 100 over one'], rows)}"
