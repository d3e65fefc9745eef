"""The transport cost between two samples of a table, column by column.

The cost between two distributions is the sum of the costs between their columns, plus what it takes to mend
the dependence between those (Cuesta-Albertos et al., 1993). Each column's part is exact here. The dependence
is taken between Gaussians, since a plan between samples of many columns costs far more in noise alone.
"""

from typing import Any

import numpy as np

from skot._typing import Array
from skot.numerics.spectral import covariance_root, nearest_rotation

# Correlations are drawn so far towards 0, or a direction without variance would count for too much.
_SHRINKAGE = 0.05
_MAX_CORRELATED = 400


def column_costs(points: Array, owners: Array, is_number: Array, in_source: Array) -> Array:
    """Return each column's part. A coordinate has its column in `owners`, and is a number or an indicator."""
    X, Y = points[in_source], points[~in_source]
    # Mass that changes its level leaves one indicator and enters another.
    costs = np.abs(X.mean(axis=0) - Y.mean(axis=0))
    costs[is_number] = _line_costs(X[:, is_number], Y[:, is_number])
    widest = np.argsort(-points.var(axis=0).round(9), kind="stable")[:_MAX_CORRELATED]
    costs[widest] += _dependence_costs(X[:, widest], Y[:, widest])
    return np.bincount(owners, costs)


def curved_costs(extremities: Array, owners: Array, width: int, in_source: Array) -> Array:
    """Return the columns' parts in a change of how their extremes go together, which correlations miss."""
    kept = extremities[:, :_MAX_CORRELATED]
    return np.bincount(owners[:_MAX_CORRELATED], _dependence_costs(kept[in_source], kept[~in_source]), width)


def sparse_column_costs(rows: Any, in_source: Array) -> Array:
    """Return each column's cost between Gaussians with its two means and deviations."""
    moments = []
    for side in (in_source, ~in_source):
        mean = side @ rows / side.sum()
        moments.append([mean, np.sqrt(np.maximum(side @ rows.power(2) / side.sum() - mean**2, 0))])
    return np.sum(np.subtract(moments[0], moments[1]) ** 2, axis=0)


def _line_costs(X: Array, Y: Array) -> Array:
    """Return the squared Wasserstein distance between each pair of columns, by their quantiles.

    Rows of equal weight share their levels, so this is faster than `projected_distances` along each axis.
    """
    ends = np.union1d(np.arange(len(X) + 1) * len(Y), np.arange(len(Y) + 1) * len(X))
    gaps = np.sort(X, axis=0)[ends[:-1] // len(Y)] - np.sort(Y, axis=0)[ends[:-1] // len(X)]
    return np.diff(ends) @ gaps**2 / ends[-1]


def _dependence_costs(X: Array, Y: Array) -> Array:
    """Return each coordinate's mean squared move, under the optimal map between the two correlations."""
    deviations = X.std(axis=0), Y.std(axis=0)
    varies = np.minimum(*deviations) > 1e-9
    costs = np.zeros(len(varies))
    if varies.sum() < 2:
        return costs
    ridge = _SHRINKAGE * np.eye(varies.sum())
    source, target = (covariance_root((1 - _SHRINKAGE) * np.corrcoef(Z[:, varies].T) + ridge) for Z in (X, Y))
    # The optimal coupling turns one root as near as it can to the other.
    costs[varies] = np.sum((source - target @ nearest_rotation(target @ source)) ** 2, axis=1)
    return costs * deviations[0] * deviations[1]
