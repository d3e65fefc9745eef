from typing import Any

import numpy as np

from skot._typing import Array
from skot._validation import check_number
from skot.estimators.common.domains import REFERENCE_MOMENTS, Domains
from skot.estimators.mappings.base import Mapping
from skot.solvers.closed_form.gaussian import Gaussian, fit_gaussian, gaussian_map, require_room_for_features


class GaussianMapping(Mapping):
    """The affine map that gives the source the target's mean and covariance, at least squared cost.

    It is the optimal transport map between Gaussians (Peyré and Cuturi, *Computational Optimal Transport*,
    Remark 2.31), and takes time linear in the number of rows. Singular covariances are fine: directions in
    which the source does not vary are only translated. Labels are not used.

    Parameters
    ----------
    shrinkage : float in [0, 1] or "auto", default=0.0
        Draws both covariances towards multiples of the identity. "auto" is the oracle approximating
        shrinkage for the number of distinct rows. Use it when the rows are few beside the features.
    reference : {"normal", "uniform"}, default=None
        Whose mean and covariance to take when `fit` gets no `X_target`. "normal" whitens.
    n_reference : int, default=1024
    random_state : int, RandomState or None, default=0
        The size and scrambling of the reference sample, which only `score` uses.

    Attributes
    ----------
    matrix_, inverse_matrix_ : ndarray of shape (n_features, n_features)
    source_mean_, target_mean_ : ndarray of shape (n_features,)
        A row x goes to `target_mean_ + matrix_ @ (x - source_mean_)`.
    X_target_ : ndarray of shape (n_targets, n_features)
    target_weight_ : ndarray of shape (n_targets,)
        What `score` compares with.
    n_iter_ : int
        Always 1.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    Examples
    --------
    >>> from skot import GaussianMapping
    >>> GaussianMapping().fit([[0], [2]], X_target=[[10], [16]]).transform([[3]]).round(6)
    array([[19.]])
    """

    def __init__(
        self,
        shrinkage: float | str = 0.0,
        *,
        reference: str | None = None,
        n_reference: int = 1024,
        random_state: Any = 0,
    ) -> None:
        self.shrinkage = shrinkage
        self.reference = reference
        self.n_reference = n_reference
        self.random_state = random_state

    def _fit(self, domains: Domains | None) -> None:
        automatic = isinstance(self.shrinkage, str) and self.shrinkage == "auto"
        shrinkage = None if automatic else check_number(self.shrinkage, "Unless 'auto', shrinkage", at_most=1)
        require_room_for_features(self.n_features_in_, self.n_features_in_)
        source = target = _isotropic(self.n_features_in_, *REFERENCE_MOMENTS[self.reference or "normal"])
        if domains is not None:
            source = fit_gaussian(domains.X, domains.a, shrinkage)
            target = target if domains.is_reference else fit_gaussian(domains.Y, domains.b, shrinkage)
        self.source_mean_, self.target_mean_ = source.mean, target.mean
        self.matrix_, self.inverse_matrix_ = gaussian_map(source, target), gaussian_map(target, source)
        self.X_target_ = None if domains is None else domains.Y.copy()
        self.target_weight_ = None if domains is None else domains.b
        self.n_iter_ = 1

    def _move(self, rows: Array, inverse: bool) -> Array:
        return move_affinely(self, rows, inverse)


def move_affinely(mapping: Any, rows: Array, inverse: bool) -> Array:
    if inverse:
        return mapping.source_mean_ + (rows - mapping.target_mean_) @ mapping.inverse_matrix_.T
    return mapping.target_mean_ + (rows - mapping.source_mean_) @ mapping.matrix_.T


def _isotropic(d: int, mean: float, deviation: float) -> Gaussian:
    return Gaussian(np.full(d, mean), np.eye(d), np.full(d, deviation))
