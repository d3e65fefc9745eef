"""Laguerre cells, stochastic solvers and streams."""

import numpy as np

import skot
from benchmarks.data import clouds
from benchmarks.processes import peak_memory
from benchmarks.timing import SEEDS, race, race_row, race_table, seconds, table, timed
from skot.geometry import PointCloud
from skot.solvers.semidiscrete.density import read_density
from skot.solvers.semidiscrete.frame import Frame
from skot.solvers.semidiscrete.integrals import Integrator
from tests.problems import entropic_gaussians

SQUARE = np.array([(0.0, 1.0)] * 2)
_STOCHASTIC = ("sag", "asgd", "greenkhorn", "greedy_stochastic", "online")
_STREAM = """
import numpy as np
rng, mapping = np.random.default_rng(0), skot.{estimator}
for _ in range({n} // 10_000):
    mapping.partial_fit(rng.normal(size=(10_000, 2)), X_target=rng.normal(1, 2, size=(10_000, 2)))
"""


def _mass_error(sites, potentials):
    frame = Frame(SQUARE, sites)
    integrate = Integrator(read_density(None, SQUARE).image, frame.halves)
    return np.abs(integrate(frame.tree.lifted(frame.heights(potentials))).masses - 1 / len(sites)).sum()


def _against_pot(seed, errors):
    from ot.semidiscrete import solve_semidiscrete

    sites = np.random.default_rng(seed).random((1000, 2))
    return race(
        lambda: skot.LaguerreAssignment(sites).fit_density(bounds=SQUARE).potentials_,
        lambda: solve_semidiscrete(sites),
        lambda *potentials: errors.append([_mass_error(sites, g) for g in potentials]),
    )


def _growth_row(name, n, d, image=None):
    runs = []
    for seed in SEEDS if image is None else SEEDS[:1]:
        model = skot.LaguerreAssignment(np.random.default_rng(seed).random((n, d)))
        elapsed = timed(lambda model=model: model.fit_density(image, bounds=[(0, 1)] * d))[0]
        runs.append((elapsed, model.n_iter_, model.mass_error_))
    (elapsed, n_steps, _), error = np.median(runs, axis=0), np.max(runs, axis=0)[2]
    return [
        name,
        f"{n:,}",
        seconds(elapsed),
        f"{n_steps:.0f}",
        f"{error:.0e}",
        f"{1e6 * elapsed / (n * np.log2(n)):.1f} µs",
    ]


def cells(folder):
    """## Laguerre cells

    Random sites with equal capacities, and the uniform density on the unit square unless another is named.
    POT's `solve_semidiscrete` runs with its defaults; both errors are L1, from the exact areas of the cells.
    The samples are the synthetic clouds, with d = 2.
    """
    errors = []
    rows = [race_row("1,000 sites", "POT", [_against_pot(seed, errors) for seed in SEEDS])]
    ours, theirs = np.transpose(errors)
    verdict = f"Mass error: at most {ours.max():.0e} for skot, and at least {theirs.min():.2f} for POT."
    pixels = np.argwhere(np.ones((128, 128)))
    discs = sum(
        np.hypot(*(pixels - centre).T) < radius for centre, radius in [((25, 25), 8), ((100, 90), 15)]
    )
    growth = [
        *(_growth_row("Square", n, 2) for n in (1000, 10_000, 100_000)),
        *(_growth_row("Cube", n, 3) for n in (1000, 10_000)),
        *(_growth_row("Image of two discs", n, 2, discs.reshape(128, 128)) for n in (1000, 10_000)),
    ]
    samples = []
    for model, n in [
        (skot.LaguerreAssignment(n_cells=100), 100_000),
        (skot.LaguerreAssignment(n_cells=20), 1_000_000),
        (skot.BalancedKMeans(10), 100_000),
    ]:
        X = clouds(n, 2)[0]
        elapsed = timed(lambda model=model, X=X: model.fit(X))[0]
        samples.append([f"`{model}`", f"{n:,}", seconds(elapsed), str(np.ptp(np.bincount(model.predict(X))))])
    return "\n\n".join(
        [
            race_table(rows),
            verdict,
            table(["Density", "Sites", "Time", "Newton steps", "Mass error", "Time / (n log₂ n)"], growth),
            table(["Fit", "Rows", "Time", "Largest cell less smallest, in rows"], samples),
        ]
    )


def stochastic_solvers(folder):
    """## Stochastic solvers

    Each solver's time over that of `"auto"`, and its passes, to the default `tol`. The weights are drawn from
    a flat Dirichlet distribution. A second number of passes is what the accelerated solver added after the
    method had stalled. Every plan is within 1e-4 of `"auto"`'s in L1.
    """
    rows, rng = [], np.random.default_rng(0)
    for n, d, reg in [(100, 2, 0.1), (100, 2, 0.003), (1000, 2, 0.1), (1000, 2, 0.003), (1000, 50, 0.1)]:
        problem = PointCloud(*clouds(n, d)), *rng.dirichlet(np.ones(n), 2)
        skot.solve(*problem, reg=reg)
        runs = [{}, *({"solver": name} for name in _STOCHASTIC), {"init": "online"}]
        (usual, expected), *others = (
            timed(lambda run=run, p=problem, reg=reg: skot.solve(*p, reg=reg, **run)) for run in runs
        )
        row = [f"n = {n:,}, d = {d}, `reg={reg}`", f"{seconds(usual)}, {expected.n_iter}"]
        for elapsed, found in others:
            assert np.abs(found.plan() - expected.plan()).sum() < 1e-4
            finish = f" + {found.n_finishing_iter}" if found.n_finishing_iter else ""
            row.append(f"{elapsed / usual:.1f}×, {found.n_iter - found.n_finishing_iter}{finish}")
        rows.append(row)
    return table(["Problem", "auto", *_STOCHASTIC, '`init="online"`'], rows)


def _gaussian_errors(model, d, n, seed):
    rng = np.random.default_rng(seed)
    left, right = np.multiply.outer([1, 1.5], np.eye(d)) + 0.3 * rng.normal(size=(2, d, d))
    for _ in range(n // 10_000):
        model.partial_fit(
            rng.normal(size=(10_000, d)) @ left, X_target=1 + rng.normal(size=(10_000, d)) @ right
        )
    value, slopes = entropic_gaussians(left.T @ left, right.T @ right, np.ones(d), model.epsilon_)
    X = rng.normal(size=(2000, d)) @ left
    return abs(model.value_ / value - 1), np.linalg.norm(
        model.transform(X) - 1 - X @ slopes
    ) / np.linalg.norm(right) / len(X) ** 0.5


def streams(folder):
    """## Streams

    Errors against the closed form between two Gaussians after 200,000 rows, as the worst of three problems:
    the value's relative error, and the map's root-mean-square error over the target's radius. Memory is the
    peak of a whole process, with d = 2.
    """
    names = [
        "OnlineSinkhorn()",
        "KernelSGDTransport(n_components=256)",
        "KernelSGDTransport(n_components=256, init=None)",
    ]
    rows = []
    for name in names:
        worst = [
            np.max([_gaussian_errors(eval(name, vars(skot)), d, 200_000, seed) for seed in SEEDS], axis=0)
            for d in (1, 2, 5)
        ]
        sizes = [", ".join(peak_memory(_STREAM.format(estimator=name, n=n))) for n in (100_000, 1_000_000)]
        rows.append([f"`{name}`", *(f"{value:.1%}, {images:.1%}" for value, images in worst), *sizes])
    return table(["Estimator", "d = 1", "d = 2", "d = 5", "100,000 rows", "1,000,000 rows"], rows)
