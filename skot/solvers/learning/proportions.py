"""The class proportions under which sources are nearest to a target.

Entropic transport is convex in the source's weights, and its gradient in a class's share is the mean
potential of that class.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from sklearn.covariance import oas

from skot._progress import counting
from skot._scaling import safe_unit
from skot._typing import Array
from skot.geometry import PointCloud
from skot.solvers.linear.dispatch import run, threads_for
from skot.solvers.linear.entropic.sinkhorn import Start
from skot.solvers.linear.options import Options
from skot.solvers.linear.problem import Problem
from skot.solvers.linear.transport import Transport

_OPTIONS = Options(1.0, None, "auto", 1e-4, None)
_LEAST_SHARE = 1e-6
_NEIGHBOURS, _MAX_PROJECTED_FEATURES = 10, 4096


@dataclass
class Source:
    cloud: PointCloud  # from its rows to the target's
    classes: Array
    weights: Array  # which sum to 1 within each class
    last: Transport | None = None


class Proportions(NamedTuple):
    shares: Array
    n_iter: int
    converged: bool


def estimate_proportions(
    sources: list[Source], b: Array, start: Array, epsilon: float, unit: float, tol: float, max_iter: int
) -> Proportions:
    """Minimise the mean transport value over the shares. `unit` is the cost's spread."""
    problems = [Problem(source.cloud.for_many_passes(), source.weights, b) for source in sources]

    def objective(shares: Array) -> tuple[float, Array]:
        value = 0.0
        gradient = np.zeros(len(shares))
        for source, problem in zip(sources, problems, strict=True):
            masses = source.weights * np.maximum(shares, _LEAST_SHARE)[source.classes]
            total = masses.sum()
            warm = None if source.last is None else Start(source.last.g, epsilon)
            reweighted = replace(problem, a=masses / total)
            found = source.last = run(reweighted, source.cloud, epsilon, _OPTIONS, warm)
            centred = found.f - masses @ found.f / total
            value += found.value
            gradient += np.bincount(source.classes, source.weights * centred, len(shares)) / total
        return value / unit / len(sources), gradient / unit / len(sources)

    with threads_for(problems[0]), counting("passes"):
        simplex = {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like}
        options = {"ftol": tol, "maxiter": max_iter}
        found = minimize(
            objective,
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints=simplex,
            options=options,
        )
    shares = np.maximum(found.x, 0)
    return Proportions(shares / shares.sum(), max(found.nit, 1), bool(found.success))


def discriminants(X: Array, classes: Array) -> Array | None:
    """Return the axes along which class means differ, in units of the spread within classes, if any."""
    codes, counts = np.unique(classes, return_inverse=True, return_counts=True)[1:]
    X = X - X.mean(axis=0, dtype=np.float64)
    X /= (unit := safe_unit(X))
    means = np.array([X[codes == code].mean(axis=0) for code in range(len(counts))])
    if not 1 < len(counts) <= X.shape[1] <= _MAX_PROJECTED_FEATURES or np.allclose(X, means[codes], atol=0):
        return None
    variances, axes = np.linalg.eigh(oas(X - means[codes], assume_centered=True)[0])
    whitening = axes / np.sqrt(variances)
    return whitening / unit @ np.linalg.svd(means @ whitening, full_matrices=False)[2][: len(counts) - 1].T


def projecting_helps(X: Array, classes: Array) -> bool:
    """Learn the axes on half of each class, and see if they bring the other half nearer to its own."""
    order = np.argsort(classes, kind="stable")
    seen, unseen = order[::2], order[1::2]
    if (axes := discriminants(X[seen], classes[seen])) is None:
        return False

    def hits(points: Array) -> int:
        nearest = PointCloud(points[unseen], points[seen]).nearest(_NEIGHBOURS)
        return int(np.sum(classes[unseen][nearest.rows] == classes[seen][nearest.columns]))

    return hits(X @ axes) > hits(X)
