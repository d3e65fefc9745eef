"""Mappings between two spaces that follow a plan between their training rows."""

from typing import Any, NamedTuple, Self

import numpy as np

from skot._typing import Array
from skot.estimators.common.domains import Domains
from skot.estimators.mappings.across_spaces import AcrossSpaces
from skot.estimators.mappings.base import PropagationMixin, require_moved_mass
from skot.geometry.within_classes import UNLABELLED
from skot.measures.distinct import merge_equal_rows
from skot.measures.labels import encode_both
from skot.solvers.gromov.features import FactoredMatrix
from skot.solvers.gromov.result import split_points
from skot.solvers.linear.out_of_sample import extended, fit_extension

# A pair of different classes costs this many spreads.
_CLASS_PENALTY = 20


class MergedDomains(NamedTuple):
    """The distinct rows of each side, their weights, and where each given row went, if any was merged."""

    X: Array
    a: Array
    rows: Array | None
    Y: Array
    b: Array
    columns: Array | None

    @classmethod
    def of(cls, domains: Domains, can_merge: bool = True) -> Self:
        if can_merge and domains.y_target is None:
            return cls(*merge_equal_rows(domains.X, domains.a), *merge_equal_rows(domains.Y, domains.b))
        return cls(domains.X, domains.a, None, domains.Y, domains.b, None)


def class_penalties(domains: Domains, spread: float) -> FactoredMatrix:
    """Return the cost of pairing rows whose labels are known and differ."""
    assert domains.y_target is not None
    source, target = encode_both(domains.y, domains.y_target)
    classes = np.unique(target[target != UNLABELLED])
    is_other = (source[:, None] != classes) & (source[:, None] != UNLABELLED)
    return FactoredMatrix(_CLASS_PENALTY * spread * is_other, 1.0 * (target[:, None] == classes))


class RowMatching(PropagationMixin, AcrossSpaces):
    matching_: Any

    def _keep_plan(self, found: Any, merged: MergedDomains, domains: Domains) -> None:
        require_moved_mass(found)
        X, _, rows, Y, _, columns = merged
        forward = fit_extension(X, found.marginals[0], found.apply(Y.astype(np.float64)))
        backward = fit_extension(Y, found.marginals[1], found.apply_transpose(X.astype(np.float64)))
        self._extensions = [forward, backward]
        if rows is not None and columns is not None:
            found = split_points(found, rows, domains.a, columns, domains.b)
        self.transport_ = found
        self.matching_ = found.matching()
        self.X_target_ = domains.Y.copy()
        self.target_weight_ = domains.b

    def _move(self, rows: Array, inverse: bool) -> Array:
        return extended(self._extensions[inverse], rows)
