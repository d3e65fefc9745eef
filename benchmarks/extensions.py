"""Sections on flows, paths and the other solvers of Peyré and Cuturi (2019)."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path
from scipy.spatial import Delaunay

import skot
from benchmarks.data import clouds
from benchmarks.timing import SEEDS, race, race_row, race_table, seconds, table, timed
from skot.geometry import Grid, PeriodicGrid, PointCloud


def roads(n, seed):
    """Return edge lengths and two sets of masses, of which one thins out eastwards and one northwards."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    starts, heads = Delaunay(points).vertex_neighbor_vertices
    tails = np.repeat(np.arange(n), np.diff(starts))
    lengths = sparse.triu(
        sparse.csr_array((np.linalg.norm(points[tails] - points[heads], axis=1), (tails, heads)))
    )
    tree = minimum_spanning_tree(lengths)
    lengths.data *= (rng.random(lengths.nnz) < 0.3) & (lengths.data < 3 / n**0.5)
    lengths = sparse.csr_array(lengths).maximum(tree)
    a, b = rng.exponential(size=(2, n)) * np.exp(-3 * points.T)
    return lengths + lengths.T, a / a.sum(), b / b.sum()


def graphs(folder):
    """## W1 on a graph

    Road-like graphs: random points in a square, joined by their shortest spanning tree and by three in ten
    of the other short Delaunay edges. Every node has mass on both sides. The peer is SciPy's shortest paths
    and then `ot.emd2`, and the costs must agree to 1e-9. Memory is what the solve allocates at its peak.
    """
    import tracemalloc

    import ot

    def contest(seed):
        lengths, a, b = roads(3000, seed)
        return race(
            lambda: skot.solve_graph(lengths, a, b).cost,
            lambda: ot.emd2(a, b, shortest_path(lengths), numItermax=10**9),
            lambda ours, theirs: np.testing.assert_allclose(ours, theirs, rtol=1e-9),
        )

    row, rows = race_row("3,000 nodes", "Paths and POT", list(map(contest, SEEDS))), []
    for n in (10_000, 100_000):
        problem = roads(n, 0)
        tracemalloc.start()
        time, found = timed(lambda problem=problem: skot.solve_graph(*problem))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append(
            [f"{n:,}", f"{len(found.edges):,}", seconds(time), f"{found.n_iter:,}", f"{peak / 1e6:.0f} MB"]
        )
    return f"{race_table([row])}\n\n{table(['Nodes', 'Edges', 'Time', 'Pivots', 'Memory'], rows)}"


def exact_solvers(folder):
    """## The other exact solvers

    Their time over that of `"auto"`, which is the network simplex, as the median of three problems. Weights
    are uniform unless stated, and random costs are uniform on [0, 1].
    """

    def uneven(seed, n):
        return PointCloud(*clouds(n, 2, seed)), *np.random.default_rng(seed).dirichlet(np.ones(n), 2)

    def random(seed, n):
        return [np.random.default_rng(seed).random((n, n))]

    kinds = {
        "d = 2": lambda seed, n: [PointCloud(*clouds(n, 2, seed))],
        "d = 50": lambda seed, n: [PointCloud(*clouds(n, 50, seed))],
        "d = 2, uneven weights": uneven,
        "random costs": random,
    }
    solvers, rows = ("auto", "auction", "dual_ascent", "proximal"), []
    for n in (100, 1000):
        for name, make in kinds.items():
            times = np.array([[_time_of(make(seed, n), solver) for solver in solvers] for seed in SEEDS])
            ratios = np.median(times[:, 1:] / times[:, :1], axis=0)
            rows.append(
                [f"n = {n:,}, {name}", seconds(np.median(times[:, 0])), *(f"{one:.1f}" for one in ratios)]
            )
    return table(["Problem", *solvers], rows)


def _time_of(problem, solver):
    skot.solve(np.eye(3), solver=solver)
    return timed(lambda: skot.solve(*problem, solver=solver), fill=0.2)[0]


def _bump(x, y, width, n=64):
    line = (np.arange(n) + 0.5) / n
    masses = np.exp(-((line[:, None] - x) ** 2 + (line - y) ** 2) / (2 * width**2))
    return masses / masses.sum()


def _variance(masses):
    line, shadow = (np.arange(64) + 0.5) / 64, masses.sum(axis=1)
    return shadow @ (line - shadow @ line) ** 2


def paths(folder):
    """## Paths and flows on a grid

    Gaussian bumps on 64 × 64 cells of the unit square, with default settings. The heat flow starts at a
    deviation of 0.05, and should add `2 × diffusion × time` to the variance, which doubles the deviation.
    """
    grid, one = Grid((64, 64), 1 / 64), _bump(0.3, 0.3, 0.07)
    moved, split = _bump(0.7, 0.6, 0.07), (_bump(0.75, 0.7, 0.04) + _bump(0.3, 0.8, 0.06)) / 2
    start, gain = _bump(0.5, 0.5, 0.05), 3 * 0.05**2

    def heat(n_steps):
        return _variance(skot.gradient_flow(start, gain / 2, spacing=1 / 64, n_steps=n_steps)[-1])

    runs = {
        "`solve_dynamic`, one bump to one": (
            lambda: skot.solve_dynamic(one, moved, spacing=1 / 64).cost,
            "`solve`",
            skot.solve(grid, one, moved).cost,
        ),
        "`solve_dynamic`, one bump to two": (
            lambda: skot.solve_dynamic(one, split, spacing=1 / 64).cost,
            "`solve`",
            skot.solve(grid, one, split).cost,
        ),
        "`solve_beckmann`, one bump to one": (
            lambda: skot.solve_beckmann(grid, one, moved).cost,
            "The shift",
            0.5,
        ),
        "`gradient_flow`, 20 steps": (lambda: heat(20), "The variance", _variance(start) + gain),
        "`gradient_flow`, 100 steps": (lambda: heat(100), "The variance", _variance(start) + gain),
    }
    rows = []
    skot.solve_dynamic([1, 2], [1, 2])
    for name, (run, reference, expected) in runs.items():
        time, found = timed(run)
        rows.append([name, seconds(time), reference, f"{found / expected - 1:+.2%}"])
    return table(["Run", "Time", "Against", "Error"], rows)


def other_problems(folder):
    """## Other problems

    One run of each, to show its scale. Clouds are in the plane unless stated.
    """
    rng, (X, Y) = np.random.default_rng(0), clouds(100_000, 2)
    small, large = PointCloud(X[:300], Y[:300]), PointCloud(X[:2000], Y[:2000])
    line, images = (
        np.sort(rng.normal(size=300)),
        [np.roll(_bump(0.5, 0.5, 0.1, 256), k, 0) + 1e-6 for k in (0, 160)],
    )
    line, chain = line - line.mean(), {(k, k + 1): PointCloud(X[:500] + k, X[:500] + k + 1) for k in range(9)}
    fields = [
        _bump(x, 0.5, 0.15, 16)[..., None, None] * shape
        for x, shape in ((0.3, [[2, 1], [1, 1]]), (0.7, [[1, 0], [0, 3]]))
    ]
    runs = {
        "`solve_quadratic`, n = 2,000": lambda: skot.solve_quadratic(large),
        "`solve_capacitated`, n = 300, exact": lambda: skot.solve_capacitated(small, capacity=4 / 300**2),
        "The same, `reg=0.05`": lambda: skot.solve_capacitated(small, capacity=4 / 300**2, reg=0.05),
        "`solve_martingale`, n = 300 on a line, exact": lambda: skot.solve_martingale(line, 2 * line),
        "The same, `reg=0.05` ": lambda: skot.solve_martingale(line, 2 * line, reg=0.05),
        "`solve_low_rank`, n = 100,000": lambda: skot.solve_low_rank(PointCloud(X, Y)),
        "`solve_multimarginal`, 100³, `reg=0.05`": lambda: skot.solve_multimarginal(
            {(s, t): PointCloud(X[s::1000], Y[t::1000]) for s, t in [(0, 1), (1, 2), (0, 2)]}, reg=0.05
        ),
        "A chain of 10 × 500, 8 of them free": lambda: skot.solve_multimarginal(
            chain, free=range(1, 9), reg=0.05
        ),
        "`PeriodicGrid`, 256², Euclidean, `reg=0.3`": lambda: skot.solve(
            PeriodicGrid((256, 256), metric="euclidean"), *images, reg=0.3
        ),
        "`interpolate_matrix_fields`, 16² of 2 × 2": lambda: skot.interpolate_matrix_fields(*fields, 0.5),
    }
    rows = []
    for name, run in runs.items():
        rows.append([name.strip(), seconds(timed(run)[0])])
        print(*rows[-1], flush=True)
    return table(["Run", "Time"], rows)
