from typing import Any

from skot._typing import Array
from skot.estimators.common.domains import Domains
from skot.estimators.mappings.across_spaces import AcrossSpaces
from skot.estimators.mappings.gaussian import move_affinely
from skot.solvers.closed_form.gaussian import fit_gaussian, gromov_map, skew_signs


class GaussianGromovMapping(AcrossSpaces):
    """The affine map between two spaces that sends each principal axis to the target's of the same rank.

    Among Gaussian couplings it solves the Gromov-Wasserstein problem (Delon, Desolneux and Salmona, 2022).
    That leaves each axis's sign open, so the longer tails are matched. Axes of nearly equal variance, and
    symmetric data, are matched arbitrarily. `X_target` may have other columns, and labels are not used.

    Parameters
    ----------
    reference, n_reference, random_state
        As in `BarycentricMapping`.

    Attributes
    ----------
    matrix_ : ndarray of shape (n_target_features, n_features)
    inverse_matrix_, source_mean_, target_mean_, X_target_, target_weight_, n_iter_, n_features_in_
        As in `GaussianMapping`.

    Examples
    --------
    >>> from skot import GaussianGromovMapping
    >>> mapping = GaussianGromovMapping().fit([[0], [5], [15]], X_target=[[9, 12], [0, 0], [3, 4]])
    >>> mapping.transform([[10]]).round(3)
    array([[6., 8.]])
    """

    def __init__(
        self, *, reference: str | None = None, n_reference: int = 1024, random_state: Any = 0
    ) -> None:
        self.reference = reference
        self.n_reference = n_reference
        self.random_state = random_state

    def _fit(self, domains: Domains | None) -> None:
        self.n_iter_ = 1
        self.X_target_ = self.target_weight_ = None
        if domains is None:
            return
        source, target = fit_gaussian(domains.X, domains.a, 0.0), fit_gaussian(domains.Y, domains.b, 0.0)
        rank = min(len(source.axes), len(target.axes))
        signs = skew_signs(source, domains.X, domains.a)[:rank]
        signs *= skew_signs(target, domains.Y, domains.b)[:rank]
        self.matrix_ = gromov_map(source, target, signs)
        self.inverse_matrix_ = gromov_map(target, source, signs)
        self.source_mean_, self.target_mean_ = source.mean, target.mean
        self.X_target_ = domains.Y.copy()
        self.target_weight_ = domains.b

    def _move(self, rows: Array, inverse: bool) -> Array:
        return move_affinely(self, rows, inverse)
