"""Every public solver on degenerate input: a right answer, a ConvergenceWarning or a ValueError.

An answer is right if it is finite and equals the answer to the same problem written tidily: in float64, at
scale 1, and without points that have no weight. Other tests hold the tidy answers to independent ones.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

import skot
from skot import metrics
from skot.geometry import Grid, HeatKernel, PeriodicGrid, PointCloud
from tests.estimators import ESTIMATORS


@dataclass(frozen=True)
class Case:
    X: np.ndarray
    Y: np.ndarray
    a: np.ndarray
    b: np.ndarray
    scale: float = 1.0

    @property
    def samples(self):
        return self.X, self.Y, self.a, self.b

    @property
    def problem(self):
        return PointCloud(self.X, self.Y), self.a, self.b

    @property
    def line(self):
        """Two histograms on one line, which has a bin for each weight."""
        return np.append(self.a, 0 * self.b), np.append(0 * self.a, self.b)

    @property
    def path(self):
        n = len(self.a) + len(self.b)
        return self.scale * (np.eye(n, k=1) + np.eye(n, k=-1))

    def tidied(self, keeps_bins):
        X, Y, a, b = (np.array(one, np.float64) for one in self.samples)
        rows, columns = (a > 0) | keeps_bins, (b > 0) | keeps_bins
        return Case(X[rows] / self.scale, Y[columns] / self.scale, a[rows], b[columns])


def scaled(case, scale):
    return replace(case, X=scale * case.X, Y=scale * case.Y, scale=scale)


def view(array):
    strided = np.asfortranarray(np.repeat(array[::-1], 2, axis=0))[::-2]
    strided.flags.writeable = False
    return strided


def sparse_weights(weights):
    return weights * (np.arange(len(weights)) % 3 == 1) / weights[1::3].sum()


KINDS = {
    "zero weights": lambda c: replace(c, a=sparse_weights(c.a), b=sparse_weights(c.b)),
    "duplicates": lambda c: replace(c, X=c.X[np.arange(len(c.X)) % 2], Y=c.X[np.arange(len(c.Y)) % 3]),
    "one point": lambda c: replace(c, X=c.X[:1], a=np.ones(1)),
    "one point each": lambda c: Case(c.X[:1], c.Y[:1], np.ones(1), np.ones(1)),
    "a constant feature": lambda c: replace(c, X=c.X * [0, 1, 1] + 7, Y=c.Y * [0, 0, 1] + 7),
    "all constant": lambda c: replace(c, X=0 * c.X + 2, Y=0 * c.Y + 2),
    "tiny": lambda c: scaled(c, 1e-12),
    "huge": lambda c: scaled(c, 1e12),
    "float32": lambda c: Case(*(one.astype(np.float32) for one in c.samples)),
    "views": lambda c: Case(*map(view, c.samples)),
}


@pytest.fixture(params=[(kind, seed) for kind in KINDS for seed in (0, 1)], ids=str)
def case(request):
    rng = np.random.default_rng([request.param[1], list(KINDS).index(request.param[0])])
    n, m = rng.integers(6, 12, 2)
    plain = Case(
        rng.normal(size=(n, 3)), 1 + rng.normal(size=(m, 3)), *(rng.dirichlet(np.full(k, 3)) for k in (n, m))
    )
    return KINDS[request.param[0]](plain)


def solving(**params):
    return lambda c: skot.solve(*c.problem, **params).value


def measuring(function, **params):
    return lambda c: function(*c.samples, **params)


def martingale(c, reg):
    x = (c.X - c.X[0]).astype(np.float64)
    return skot.solve_martingale(
        x, np.vstack([x - c.scale, x + c.scale]), c.a, np.tile(c.a, 2) / 2, reg=reg
    ).value


def chain(c, **params):
    links = {(0, 1): PointCloud(c.X, c.Y), (1, 2): PointCloud(c.Y, c.X)}
    return skot.solve_multimarginal(links, [c.a, c.b, c.a], **params).value


def scaling(c):
    kraus = c.X[:, :, None] * c.X[::-1, None, :] + c.scale**2 * np.eye(3)
    L, R = skot.scale_operator(kraus)
    return np.sum((L @ kraus @ R.T) ** 2)


def fields(c):
    A, B = (masses[:, None, None] * np.eye(2) * c.scale for masses in c.line)
    return skot.interpolate_matrix_fields(A, B, 0.5, support=np.vstack([c.X, c.Y]), reg=0.1).sum()


EXACT = "auto", "simplex", "auction", "dual_ascent", "proximal"
ENTROPIC = "auto", "log", "sinkhorn", "sag", "asgd", "greenkhorn", "greedy_stochastic", "online"
# Each function's value, and the power of the scale that it goes with.
ON_POINTS = {
    **{f"exact {name}": (solving(solver=name), 2) for name in EXACT},
    **{f"entropic {name}": (solving(solver=name, reg=0.2), 2) for name in ENTROPIC},
    "small reg": (solving(reg=1e-4), 2),
    "numpy": (solving(reg=0.01, backend="numpy"), 2),
    "partial": (solving(mass=0.6), 2),
    "entropic partial": (solving(mass=0.6, reg=0.05), 2),
    "unbalanced": (lambda c: solving(tau=3 * c.scale**2)(c), 2),
    "entropic unbalanced": (lambda c: solving(tau=3 * c.scale**2, reg=0.05)(c), 2),
    "sort": (lambda c: skot.solve(PointCloud(c.X[:, 2], c.Y[:, 2]), c.a, c.b).cost, 2),
    "batch": (lambda c: skot.solve_batch(c.problem[0], c.a, [c.b] * 5, reg=0.1)[4].value, 2),
    "quadratic": (lambda c: skot.solve_quadratic(*c.problem, reg=0.1).value, 2),
    **{
        f"capacitated {reg}": (
            lambda c, reg=reg: (
                skot.solve_capacitated(*c.problem, capacity=2 * np.outer(c.a, c.b), reg=reg).value
            ),
            2,
        )
        for reg in (0, 0.05)
    },
    "martingale": (lambda c: martingale(c, 0), 1),
    "entropic martingale": (lambda c: martingale(c, 0.1), 1),
    "chain": (chain, 2),
    "free chain": (lambda c: chain(c, free=[1], reg=0.1), 2),
    "tensor": (
        lambda c: skot.solve_multimarginal(cdist(c.X, c.Y)[..., None], [c.a, c.b, [1]], reg=0.1).value,
        1,
    ),
    "exact tensor": (lambda c: skot.solve_multimarginal(cdist(c.X, c.Y), [c.a, c.b]).value, 1),
    "low rank": (lambda c: skot.solve_low_rank(*c.problem, rank=1).cost, 2),
    "sinkhorn divergence": (measuring(metrics.sinkhorn_divergence), 2),
    "bottleneck": (measuring(metrics.wasserstein_distance, p=np.inf), 1),
    **{
        name: (measuring(getattr(metrics, f"{name}_distance")), 1)
        for name in ("wasserstein", "sliced_wasserstein", "gaussian", "hausdorff")
    },
    "energy": (measuring(metrics.energy_distance), 0.5),
    "mmd": (measuring(metrics.maximum_mean_discrepancy), 0),
    "fisher-rao": (lambda c: metrics.wasserstein_fisher_rao_distance(*c.samples, tau=4 * c.scale**2), 1),
}
ON_BINS = {
    "grid": (lambda c: skot.solve(Grid(len(c.path), c.scale), *c.line, reg=0.1).value, 2),
    "periodic": (lambda c: skot.solve(PeriodicGrid(len(c.path), c.scale), *c.line, reg=0.1).value, 2),
    "heat": (lambda c: skot.solve(HeatKernel(c.path), *c.line, reg=1).value, 2),
    "graph": (lambda c: skot.solve_graph(c.path, *c.line).cost, 1),
    "beckmann": (lambda c: skot.solve_beckmann(Grid((len(c.path), 1), c.scale), *c.line).cost, 1),
    "flat": (lambda c: metrics.flat_distance(c.path, *c.line, creation_cost=2 * c.scale), 1),
    "sobolev": (lambda c: metrics.sobolev_distance(c.path, *c.line), 0.5),
    "dynamic": (
        lambda c: skot.solve_dynamic(*np.add(c.line, 0.05), spacing=c.scale, n_steps=4, tol=0.01).cost,
        2,
    ),
    "gradient flow": (
        lambda c: skot.gradient_flow(c.line[0], c.scale**2, spacing=c.scale, n_steps=2)[-1, 0],
        0,
    ),
    "particles": (lambda c: skot.particle_flow(c.X, 1, n_steps=2, X_target=c.Y)[-1].mean(), 1),
    "operator": (scaling, 0),
    "fields": (fields, 1),
}
# These are local optima, which need only lie between bounds.
LOCAL = {
    "gromov": lambda c: skot.solve_gromov(cdist(c.X, c.X), cdist(c.Y, c.Y), c.a, c.b),
    "entropic gromov": lambda c: skot.solve_gromov(cdist(c.X, c.X), cdist(c.Y, c.Y), c.a, c.b, reg=0.1),
    "low rank": lambda c: skot.solve_low_rank(*c.problem, rank=3),
}


def outcome(run, case):
    """Return None if the call says that it has no answer. No other warning or error is allowed."""
    before = [one.copy() for one in case.samples]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            warnings.simplefilter("error", ConvergenceWarning)
            return run(case)
    except np.linalg.LinAlgError:  # It is a ValueError too, but no clear one.
        raise
    except (ConvergenceWarning, ValueError):
        return None
    finally:
        assert all(map(np.array_equal, before, case.samples))


@pytest.mark.parametrize("name", ON_POINTS | ON_BINS)
def test_values(name, case):
    run, power = (ON_POINTS | ON_BINS)[name]
    found, expected = outcome(run, case), outcome(run, case.tidied(keeps_bins=name in ON_BINS))
    assert found is not None
    tol = 1e-3 if case.X.dtype == np.float32 else 1e-5
    assert found / case.scale**power == pytest.approx(expected, rel=tol, abs=tol)


@pytest.mark.parametrize("name", LOCAL)
def test_local_optima_are_feasible(name, case):
    found = outcome(LOCAL[name], case)
    assert np.abs(found.apply(np.ones(len(case.b))) - case.a).sum() < 1e-4
    assert np.abs(found.apply_transpose(np.ones(len(case.a))) - case.b).sum() < 1e-4
    assert -1e-9 <= found.cost / case.scale**2 < 100


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_estimators_give_finite_output(estimator, kind):
    rng = np.random.default_rng(list(KINDS).index(kind))
    case = KINDS[kind](Case(*rng.normal(size=(2, 12, 3)), *rng.dirichlet(np.full(12, 3), 2)))

    def run(c):
        model = clone(estimator)
        rows = [c.X, c.Y, c.X[::2], c.Y[::2]] * 3 if get_tags(model).input_tags.three_d_array else c.X
        given = {"X_target": c.Y, "target_weight": c.b, "sample_weight": c.a}
        given = {name: one for name, one in given.items() if rows is c.X and has_fit_parameter(model, name)}
        if isinstance(model, skot.KernelSGDTransport):
            model.set_params(max_iter=5, tol=2)
        if isinstance(model, skot.WassersteinKMeans):
            model.set_params(n_clusters=2)
        if isinstance(model, skot.BarycenterAligner):
            return model.fit_transform(rows, groups=np.arange(len(rows)) % 2, **given)
        model.fit(rows, np.arange(len(rows)) % 2, **given)
        method = next(name for name in ("transform", "predict", "score") if hasattr(model, name))
        output = getattr(model, method)(rows)
        return output.toarray() if hasattr(output, "toarray") else output

    found = outcome(run, case)
    assert found is None or np.isfinite(found).all()
    assert found is not None or kind not in ("float32", "views", "a constant feature")
