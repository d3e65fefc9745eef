"""Ground metrics by name or as callables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from skot._typing import Array, Metric
from skot.backends import Formula
from skot.geometry.sphere import check_latitudes, great_circle_distances

_FORMULAS = {
    "sqeuclidean": Formula.SQEUCLIDEAN,
    "euclidean": Formula.EUCLIDEAN,
    "cityblock": Formula.CITYBLOCK,
    "cosine": Formula.COSINE,
}
# Points hold no NaN, so scikit-learn's "nan_euclidean" is the plain distance.
_SYNONYMS = {"l1": "cityblock", "manhattan": "cityblock", "l2": "euclidean", "nan_euclidean": "euclidean"}
# SciPy's other names for the metrics that take parameters from the data.
_SYNONYMS |= dict.fromkeys(["s", "se", "test_seuclidean"], "seuclidean")
_SYNONYMS |= dict.fromkeys(["mah", "mahal", "test_mahalanobis"], "mahalanobis")


def resolve_metric(
    metric: Metric, params: Mapping[str, Any] | None, X: Array, Y: Array
) -> tuple[Metric, dict[str, Any]]:
    """Return the metric's usual name and all its parameters, having tried it on one pair."""
    if not (isinstance(metric, str) or callable(metric)):
        raise ValueError(f"metric must be a name or a callable; got {metric!r}.")
    if metric == "precomputed":
        raise ValueError("metric='precomputed' does not apply to points: pass the cost matrix to solve().")
    if metric == "mixed":
        raise ValueError(
            "metric='mixed' takes no parameters, and serves PointCloud, two_sample_test and the distances "
            "between two tables. To adapt such tables, use DomainAdapter or the adapted estimators."
        )
    metric = usual_name(metric)
    params = dict(params or {})
    # SciPy would estimate these anew from each tile, which would give each tile its own metric.
    name = usual_name(getattr(metric, "__name__", "")) if callable(metric) else metric  # as SciPy reads it
    if name == "seuclidean" and "V" not in params:
        params["V"] = np.var(np.vstack([X, Y], dtype=np.float64), axis=0, ddof=1)
    if name == "mahalanobis" and "VI" not in params:
        params["VI"] = np.linalg.pinv(np.atleast_2d(np.cov(np.vstack([X, Y]).T)), hermitian=True)
    if metric == "haversine":
        check_latitudes(X)
        check_latitudes(Y)
    if isinstance(metric, str) and formula_of(metric, params) is None:
        try:
            _distances(metric, params, X[:1], Y[:1])
        except (TypeError, ValueError) as error:
            raise ValueError(f"metric={metric!r} cannot be used: {error}") from error
    return metric, params


def usual_name(metric: Metric) -> Metric:
    return _SYNONYMS.get(metric.lower(), metric.lower()) if isinstance(metric, str) else metric


def formula_of(metric: Metric, params: Mapping[str, Any]) -> Formula | None:
    """Return the backend's own formula for a metric, if it has one."""
    return _FORMULAS.get(metric) if isinstance(metric, str) and not params else None


def _distances(metric: Metric, params: Mapping[str, Any], X: Array, Y: Array) -> Array:
    X, Y = X.astype(np.float64, copy=False), Y.astype(np.float64, copy=False)
    return great_circle_distances(X, Y, **params) if metric == "haversine" else cdist(X, Y, metric, **params)


def checked_distances(metric: Metric, params: Mapping[str, Any], X: Array, Y: Array) -> Array:
    """Return all costs between X and Y. Only a callable may forbid a pair."""
    costs = _distances(metric, params, X, Y)
    if not (np.isfinite(costs) | (costs == np.inf if callable(metric) else False)).all():
        raise ValueError(f"metric={metric!r} gives NaN or infinity for some pair of points.")
    return costs


def paired_costs(formula: Formula, X: Array, Y: Array) -> Array:
    """Return the cost between each row of X and the same row of Y."""
    if formula == Formula.COSINE:
        X, Y = unit_rows(X), unit_rows(Y)
    gaps = np.subtract(X, Y, dtype=np.float64)
    if formula == Formula.CITYBLOCK:
        return np.abs(gaps).sum(axis=1)
    squares = np.einsum("ij,ij->i", gaps, gaps)
    if formula == Formula.COSINE:
        return np.where(X.any(axis=1) & Y.any(axis=1), squares / 2, 1.0)
    return np.sqrt(squares) if formula == Formula.EUCLIDEAN else squares


def unit_rows(points: Array) -> Array:
    """Scale rows to unit length. A zero row stays zero, at cosine distance 1 from all, as in scikit-learn."""
    points = points.astype(np.float64)
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    return points / np.where(lengths > 0, lengths, 1)
