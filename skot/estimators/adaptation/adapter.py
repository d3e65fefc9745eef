"""`DomainAdapter`."""

from copy import copy
from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from skot._storage import public
from skot._typing import Array, ArrayLike
from skot.estimators.adaptation.barycentric import BarycentricMapping
from skot.estimators.adaptation.base import DomainEstimator
from skot.estimators.adaptation.domains import read_rows

# Training a model wants more smoothing than matching a distribution does: see doc/adaptation.md.
_DEFAULT_REG = 0.8


@public("skot")
class DomainAdapter(OneToOneFeatureMixin, DomainEstimator):
    """The pipeline step that trains later steps on source rows moved to the target domain.

    `fit_transform` moves the training rows. `transform` leaves rows as they are, because the rows that a
    fitted pipeline predicts are target rows already. Use it in `make_adaptation_pipeline`.

    Parameters
    ----------
    mapping : estimator, default=None
        What moves the rows. None is `BarycentricMapping(reg=0.8)`. If `fit` gets no `X_target`, there is
        no target domain for later rows to come from, and `transform` moves them too.

    Attributes
    ----------
    mapping_ : estimator
        The fitted clone of `mapping`.
    transport_ : Transport
        The mapping's, if it has one.
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    Examples
    --------
    >>> from skot import BarycentricMapping, DomainAdapter
    >>> adapter = DomainAdapter(BarycentricMapping(reg=0))
    >>> adapter.fit_transform([[0], [1]], X_target=[[5], [6]]).ravel()
    array([5., 6.])
    >>> adapter.transform([[5.5]])
    array([[5.5]])
    """

    def __init__(self, mapping: Any = None) -> None:
        self.mapping = mapping

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if hasattr(self.mapping, "__sklearn_tags__"):
            tags.input_tags.pairwise = get_tags(self.mapping).input_tags.pairwise
        return tags

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Those of the default mapping, such as `mapping__reg`, can be set too."""
        if params.get("mapping", self.mapping) is None and any(
            name.startswith("mapping__") for name in params
        ):
            params["mapping"] = BarycentricMapping(_DEFAULT_REG)
        return super().set_params(**params)

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike = None,
        *,
        X_target: ArrayLike = None,
        y_target: ArrayLike = None,
        sample_weight: ArrayLike = None,
        target_weight: ArrayLike = None,
    ) -> Self:
        """Fit the mapping. Takes the arguments of `BarycentricMapping.fit`."""
        if not (self.mapping is None or all(hasattr(self.mapping, name) for name in ("fit", "transform"))):
            raise ValueError(
                f"mapping must be an estimator such as BarycentricMapping(); got {self.mapping!r}."
            )
        read_rows(self, X, reset=True)
        given = {
            "X_target": X_target,
            "y_target": y_target,
            "sample_weight": sample_weight,
            "target_weight": target_weight,
        }
        mapping = BarycentricMapping(_DEFAULT_REG) if self.mapping is None else clone(self.mapping)
        self.mapping_ = mapping.fit(
            X, y, **{name: value for name, value in given.items() if value is not None}
        )
        self.n_iter_ = getattr(mapping, "n_iter_", 1)
        self._gets_target_rows = X_target is not None
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "mapping_")

    @property
    def transport_(self) -> Any:
        return self.mapping_.transport_

    def fit_transform(self, X: ArrayLike, y: ArrayLike = None, **params: Any) -> Array:
        """Fit with the arguments of `fit`, and return the training rows moved to the target domain."""
        return self.fit(X, y, **params).transform_source(X)

    def transform(self, X: ArrayLike) -> Array:
        """Return target rows as they are."""
        check_is_fitted(self)
        if self._gets_target_rows and changes_features(self.mapping_):
            return self.mapping_._read_target(X, "X")
        rows = read_rows(self, X, reset=False)
        return rows if self._gets_target_rows else np.asarray(self.mapping_.transform(X))

    def get_feature_names_out(self, input_features: ArrayLike = None) -> Array:
        """Return the names of the target's columns."""
        names = super().get_feature_names_out(input_features)
        return self.mapping_.get_feature_names_out() if changes_features(self.mapping_) else names

    def transform_source(self, X: ArrayLike) -> Array:
        """Move source rows to the target domain, in the container that `transform` would return."""
        # scikit-learn applies set_output to `transform` alone, so go through it.
        twin = copy(self)
        twin._gets_target_rows = False
        return twin.transform(X)


def changes_features(mapping: Any) -> bool:
    return getattr(mapping, "_changes_features", False)
