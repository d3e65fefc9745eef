"""Bounded clusters, low-rank Gromov-Wasserstein, and the relaxed problems, each beside its peer."""

import warnings

import numpy as np
import ot
import ot.coot
from sklearn.preprocessing import normalize

import skot
from benchmarks.data import clouds, scot_structure, snareseq
from benchmarks.gromov import foscttm
from benchmarks.processes import in_own_process
from benchmarks.timing import SEEDS, race, race_row, seconds, table, timed
from skot.geometry import PointCloud
from tests.problems import dense, squared

_ATLAS, _RANK, _OTT_ITERATIONS = 50_000, 20, 1000


def _compared(problem, peer, contest, seeds=SEEDS):
    """`contest(seed)` gives our call, the peer's, and the objective of either's result."""
    ratios = []

    def one_race(seed):
        ours, theirs, objective = contest(seed)

        def quietly():
            with warnings.catch_warnings(action="ignore"):
                return theirs()

        return race(ours, quietly, lambda *found: ratios.append(objective(found[0]) / objective(found[1])))

    row = race_row(problem, peer, [one_race(seed) for seed in seeds])
    return [*row, f"{min(ratios):.4f} to {max(ratios):.4f}"]


def _table(rows):
    return table(
        ["Problem", "Peer", "skot", "Peer's time", "Ratio", "Range", "Our objective over theirs"], rows
    )


def bounded_clusters(folder):
    """## Bounded clusters

    20,000 synthetic rows in 50 clusters of 300 to 500, from one start. Both find local optima of the inertia.
    """
    from k_means_constrained import KMeansConstrained

    def contest(seed, d):
        X = clouds(20_000, d, seed)[0]
        ours = skot.BalancedKMeans(50, min_size=300, max_size=500, random_state=seed)
        theirs = KMeansConstrained(50, 300, 500, n_init=1, random_state=seed)

        def inertia(labels):
            assert 300 <= np.bincount(labels).min() <= np.bincount(labels).max() <= 500
            return sum(X[labels == k].var(axis=0).sum() * np.sum(labels == k) for k in range(50))

        return lambda: ours.fit_predict(X), lambda: theirs.fit_predict(X), inertia

    return _table(
        [_compared(f"d = {d}", "k-means-constrained", lambda seed, d=d: contest(seed, d)) for d in (2, 10)]
    )


def _atlas():
    sides = clouds(_ATLAS, 3)[0], clouds(_ATLAS, 2, 1)[1]
    return [(X - X.mean(axis=0)) / X.var(axis=0).sum() ** 0.5 for X in sides]


def _low_rank_cost(sides, factors, hub_masses):
    """Expand the square. Squared distances are products of the rows [x, |x|², 1] and [-2x, 1, |x|²]."""
    own, between = 0, 1
    for X, flows in zip(sides, factors, strict=True):
        squares, ones = np.sum(X**2, axis=1), np.ones(len(X))
        left, right, masses = np.c_[X, squares, ones], np.c_[-2 * X, ones, squares], flows.sum(axis=1)
        own += np.vdot(left.T * masses @ left, right.T * masses @ right)
        between = between * ((flows.T @ left) @ (right.T @ flows))
    return float(own - 2 * np.sum(between / np.outer(hub_masses, hub_masses)))


def low_rank_run(name):
    """Return the time and the cost."""
    X, Y = _atlas()

    def ours():
        found = skot.solve_gromov(PointCloud(X, X), PointCloud(Y, Y), rank=_RANK)
        return found.Q, found.R, found.hub_masses

    def ott():
        import jax
        from ott.geometry.pointcloud import PointCloud as Cloud
        from ott.problems.quadratic.quadratic_problem import QuadraticProblem
        from ott.solvers.quadratic.gromov_wasserstein_lr import LRGromovWasserstein

        limits = dict.fromkeys(["min_iterations", "inner_iterations", "max_iterations"], _OTT_ITERATIONS)
        found = jax.jit(LRGromovWasserstein(_RANK, **limits))(QuadraticProblem(Cloud(X), Cloud(Y)))
        return [np.asarray(one, float) for one in (found.q, found.r, found.g)]

    run = {"skot": ours, "POT": lambda: ot.lowrank_gromov_wasserstein_samples(X, Y, rank=_RANK), "OTT": ott}[
        name
    ]
    if name == "skot":
        ours()
    elapsed, (Q, R, hub_masses) = timed(run, fill=1e-9)
    return elapsed, _low_rank_cost((X, Y), (Q, R), hub_masses)


def low_rank_gromov(folder):
    """## Low-rank Gromov-Wasserstein

    50,000 synthetic points a side, in 3 and 2 dimensions, at rank 20. Each solver runs once, in a process of
    its own, whose memory includes importing POT. POT has its defaults, and spends nearly all its time on
    reporting the cost. OTT gets 1,000 iterations, a tenth of its default minimum. SNARE-seq is as in
    [Gromov-Wasserstein](#gromov-wasserstein), with ranges over three seeds.
    """
    atac, rna = snareseq()
    runs = {name: in_own_process(low_rank_run, name) for name in ("skot", "POT", "OTT")}
    rows = [
        [
            name,
            seconds(elapsed),
            f"**{elapsed / runs['skot'][0][0]:.1f}**",
            f"{cost:.4f}",
            f"{memory / 1e9:.2f} GB",
        ]
        for name, ((elapsed, cost), memory) in runs.items()
    ]
    independent = _low_rank_cost(_atlas(), [np.full((_ATLAS, 1), 1 / _ATLAS)] * 2, np.ones(1))
    structures = scot_structure(atac), scot_structure(rna)

    def error(**params):
        return foscttm(len(rna) * skot.solve_gromov(*structures, **params).apply(rna), rna)

    cells = [["Dense, ε = 0.001", f"{error(epsilon=1e-3):.4f}"]]
    for rank in (10, 20, 50):
        errors = [error(rank=rank, random_state=seed) for seed in SEEDS]
        cells.append([f"`rank={rank}`", f"{min(errors):.4f} to {max(errors):.4f}"])
    return "\n\n".join(
        [
            table(["Solver", "Time", "Ratio", "Cost", "Memory"], rows),
            f"The independent plan costs {independent:.4f}.",
            table(["Plan on SNARE-seq", "FOSCTTM"], cells),
        ]
    )


def _co_optimal(seed, widths):
    X, Y = (clouds(1000, d, seed + k)[k] for k, d in enumerate(widths))

    def ours():
        found = skot.solve_coot(X, Y)
        return found.row_plan, found.column_plan

    def cost(plans):
        P, Q = map(dense, plans)
        own = P.sum(axis=1) @ X**2 @ Q.sum(axis=1) + P.sum(axis=0) @ Y**2 @ Q.sum(axis=0)
        return own - 2 * np.vdot(X.T @ P @ Y, Q)

    return ours, lambda: ot.coot.co_optimal_transport(X, Y, nits_ot=10**7), cost


def _weak(seed, d):
    X, Y = clouds(1000, d, seed)
    return (
        lambda: skot.solve_weak(X, Y).plan(),
        lambda: ot.weak_optimal_transport(X, Y),
        lambda P: np.sum((X - len(X) * P @ Y) ** 2),
    )


def _l2(seed):
    C, a = squared(*clouds(1000, 10, seed)), np.full(1000, 1e-3)
    tau = 1000 * C.mean()

    def value(plan):
        P = dense(plan)
        return np.vdot(P, C) + tau / 2 * (np.sum((P.sum(axis=0) - a) ** 2) + np.sum((P.sum(axis=1) - a) ** 2))

    return (
        lambda: skot.solve(C, a, a, tau=tau, marginal_penalty="l2").plan(),
        lambda: ot.unbalanced.mm_unbalanced(a, a, C, tau, div="l2"),
        value,
    )


def _spherical(seed):
    X, Y = map(normalize, clouds(1000, 3, seed))
    circles = np.linalg.qr(np.random.RandomState(0).normal(size=(50, 3, 2)))[0]  # those of our default seed
    return (
        lambda: skot.metrics.spherical_sliced_wasserstein_distance(X, Y),
        lambda: 2 * np.pi * ot.sliced_wasserstein_sphere(X, Y, projections=circles),
        float,
    )


def relaxations(folder):
    """## Co-optimal, weak and spherical transport, and L2 penalties

    Synthetic problems of 1,000 rows a side, with POT's defaults, but for its cap on pivots in co-optimal
    transport. Under L2, `tau` is n times the mean cost. Both spherical distances take the same 50 circles.
    Weak transport is raced once.
    """
    return _table(
        [
            *(
                _compared(
                    f"Co-optimal, {w[0]} and {w[1]} columns",
                    "`co_optimal_transport`",
                    lambda s, w=w: _co_optimal(s, w),
                )
                for w in ((20, 10), (50, 30))
            ),
            *(
                _compared(f"Weak, d = {d}", "`weak_optimal_transport`", lambda s, d=d: _weak(s, d), SEEDS[:1])
                for d in (2, 10)
            ),
            _compared("L2 penalties, d = 10", "`mm_unbalanced`", _l2),
            _compared("Spherical, d = 3", "`sliced_wasserstein_sphere`", _spherical),
        ]
    )
