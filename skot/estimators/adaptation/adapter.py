from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy, deepcopy
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.base import OneToOneFeatureMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from skot._arrays import to_host
from skot._frames import align_columns, column_names, is_frame, take_rows
from skot._memory import can_densify
from skot._progress import reports_fit
from skot._typing import Array, ArrayLike
from skot._validation import as_floats
from skot._warnings import warn
from skot.estimators.adaptation.adapter_input import adapter_input
from skot.estimators.adaptation.shrinking import COLLAPSED, Spreads, look_alike
from skot.estimators.common.arguments import Given, bounded_domains
from skot.estimators.common.array_api import ArrayAPIMixin, fits_arrays, returns_arrays
from skot.estimators.common.base import OF_THE_TARGET, Estimator, FloatTransformerMixin
from skot.estimators.common.checks import check_groups, check_labels, check_rows, check_shares
from skot.estimators.common.composition import warn_if_misused
from skot.estimators.common.dask_rows import is_dask
from skot.estimators.common.lazy import lazy_call, transforms_dask_lazily
from skot.estimators.mappings.barycentric import BarycentricMapping
from skot.estimators.mappings.base import Mapping
from skot.estimators.mappings.cautious import CautiousMap
from skot.geometry import PointCloud
from skot.geometry.spread import sample_by_weight
from skot.metrics.shift.moves import Move
from skot.tables.coordinates import Coordinates
from skot.tables.reading import as_rows

_ALL_ROWS = slice(None)


def _default_mapping() -> BarycentricMapping:
    return BarycentricMapping(cautious=True)


@transforms_dask_lazily
class DomainAdapter(OneToOneFeatureMixin, ArrayAPIMixin, FloatTransformerMixin, Estimator):
    """The pipeline step that trains later steps on source rows moved to the target domain.

    `fit_transform` moves the training rows. `transform` leaves rows as they are, because the rows that a
    fitted pipeline predicts are target rows already. Use it in `make_adaptation_pipeline`.

    It takes raw tables. Only numbers move, missing values stay missing, and a data frame keeps its columns
    and dtypes. A frame of complete floats comes out as an array, unless `set_output` says otherwise or the
    pipeline's next step selects columns.

    With a cautious mapping, as by default, it is fitted on at most about 50,000 rows of each domain (or 5,000
    of each group), of which the mapping takes its `max_landmarks`. The rest are moved in chunks, and Dask
    collections lazily.

    Parameters
    ----------
    mapping : estimator, default=None
        What moves the rows. None is `BarycentricMapping(cautious=True)`, which never shrinks them, is
        the identity when nothing has shifted, allows for changed class shares if `fit` gets `y`, and does not
        depend on the columns' units. A mapping that draws the rows far closer together than the target's is
        warned of. If `fit` gets no `X_target`, there is no target domain for later rows to come from, and
        `transform` moves them too.
    categorical_features : "auto", "from_dtype", None, or array-like of bool, int or str, default="auto"
        The columns of numbers that are only names: a mask, positions or column names. Like strings, booleans
        and categories, they count in the cost and never move. "auto" guesses them from 0/1 values and from
        whole numbers that look like codes. "from_dtype" and None take all numbers as quantities.
    verbose : bool, default=False

    Attributes
    ----------
    mapping_ : estimator
        The fitted clone of `mapping`.
    mappings_ : dict
        If `fit` got `groups`, one fitted clone for each source domain, and `mapping_` is the first.
    transport_ : Transport
        The mapping's, if it has one. The lengths of its `f` and `g` are the numbers of rows in the plan.
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    See Also
    --------
    AdaptedClassifier, AdaptedRegressor : Also reweight the source and label the target, and so gain more.

    Examples
    --------
    >>> from skot import BarycentricMapping, DomainAdapter
    >>> adapter = DomainAdapter(BarycentricMapping(reg=0))
    >>> adapter.fit_transform([[0], [1]], X_target=[[5], [6]]).ravel()
    array([5., 6.])
    >>> adapter.transform([[5.5]])
    array([[5.5]])
    """

    # A search's groups are for its splitter, unless the adapter is told to ask for them.
    __metadata_request__fit: ClassVar = {**OF_THE_TARGET, "groups": False}
    _source_domains: Any = None  # with several, the training rows and the index of each one's domain
    _restoration: Any = None  # the plain data of the `Move` that gives the images the target's spread
    _restores = False
    _looks_alike = False  # whether the domains differed no more than chance allows
    _coordinates: Any = None  # the plain data of `Coordinates`, unless the mapping gets the rows as they are
    _target: Any = None  # a copy of the target's table in that case, for the scorers
    _keeps_container = False
    _next_step: Any = None  # while an adaptation pipeline fits this one

    def __init__(
        self, mapping: Any = None, *, categorical_features: Any = "auto", verbose: bool = False
    ) -> None:
        self.mapping = mapping
        self.categorical_features = categorical_features
        self.verbose = verbose

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "mapping_" in state and "mappings_" not in state:  # Format 1
            self.mappings_: dict[Any, Any] = {None: state["mapping_"]}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if hasattr(self.mapping, "__sklearn_tags__"):
            tags.input_tags.pairwise = get_tags(self.mapping).input_tags.pairwise
        tags.input_tags.allow_nan = tags.input_tags.string = not changes_features(self.mapping)
        return tags

    @property
    def _backend(self) -> str:
        return getattr(self.mapping, "backend", "auto")

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Those of the default mapping, such as `mapping__reg`, can be set too."""
        tunes_mapping = any(name.startswith("mapping__") for name in params)
        if tunes_mapping and params.get("mapping", self.mapping) is None:
            params["mapping"] = _default_mapping()
        return super().set_params(**params)

    @fits_arrays
    @reports_fit
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike = None,
        *,
        X_target: ArrayLike = None,
        y_target: ArrayLike = None,
        sample_weight: ArrayLike = None,
        target_weight: ArrayLike = None,
        groups: ArrayLike = None,
    ) -> Self:
        """Fit the mapping. Takes the arguments of `BarycentricMapping.fit`.

        `groups`, of shape (n_samples,), names each row's source domain. Each is moved onto the whole target.
        """
        if not (self.mapping is None or all(hasattr(self.mapping, name) for name in ("fit", "transform"))):
            raise ValueError(
                f"mapping must be an estimator such as BarycentricMapping(); got {self.mapping!r}."
            )
        read, read_target = self._rows_read(
            Given(X, y, sample_weight, groups), Given(X_target, y_target, target_weight)
        )
        X, y, sample_weight, groups, is_sample = read
        X, rows, X_target = self._check_domains(X, read_target.rows, is_sample)
        y_target = read_target.labels
        target = {"X_target": X_target, "y_target": y_target, "target_weight": read_target.weights}
        self._source_domains = None
        if groups is None:
            self.mappings_ = {None: self._fit_clone(X, y, sample_weight=sample_weight, **target)}
        else:
            names, domains = check_groups(groups, len(rows))
            labels = check_labels(y, "y", len(rows))
            weights = check_shares(sample_weight, "sample_weight", rows, "X")
            self.mappings_ = {}
            self._source_domains = rows.copy(), domains
            for index, name in enumerate(names):
                own = domains == index
                source = _some_rows(X, rows, own), None if labels is None else labels[own]
                # A domain without weight still needs its images.
                shares = weights[own] if sample_weight is not None and weights[own].any() else None
                if labels is not None and y_target is not None:
                    target["y_target"] = _known_within(y_target, labels, own)
                self.mappings_[name] = self._fit_clone(*source, sample_weight=shares, **target)
        if is_sample or read_target.is_sample:
            for mapping in self.mappings_.values():
                mapping._saw_sample = True
        self.mapping_ = next(iter(self.mappings_.values()))
        self.n_iter_ = max(getattr(mapping, "n_iter_", 1) for mapping in self.mappings_.values())
        self._gets_target_rows = X_target is not None
        self._restoration = None
        self._looks_alike = False
        if self._gets_target_rows and not getattr(self.mapping_, "cautious", False):
            self._check_spread(X, rows, sample_weight)
        if self._gets_target_rows:
            has_moved = any(map(_has_moved, self.mappings_.values())) and not self._looks_alike
            warn_if_misused(self, has_moved)
        return self

    def _rows_read(self, source: Given, target: Given) -> tuple[Given, Given]:
        mapping = _default_mapping() if self.mapping is None else self.mapping
        # Any other mapping draws its own sample of the rows that are in memory.
        is_bounded = getattr(mapping, "cautious", False) or is_dask(source.rows) or is_dask(target.rows)
        if not (is_bounded and isinstance(mapping, Mapping)):
            return bounded_domains(source, target, None, None)
        return bounded_domains(source, target, mapping._rows_to_read(), mapping.random_state)

    def _check_domains(self, X: ArrayLike, X_target: ArrayLike, is_sample: bool) -> tuple[Any, Array, Any]:
        """Return what the mapping is to be fitted on: the source, the same as an array, and the target."""
        self._coordinates = self._target = None
        self._keeps_container = False
        if changes_features(self.mapping):
            return X, check_rows(self, X, reset=True), X_target
        source = as_rows(X, "X")
        validate_data(self, source, skip_check_array=True)
        is_cautious = self.mapping is None or getattr(self.mapping, "cautious", False)
        rows, target_rows, coordinates, self._keeps_container = adapter_input(
            source,
            X_target,
            self.categorical_features,
            self._next_step,
            is_cautious=is_cautious,
            is_sample=is_sample,
        )
        if coordinates is None:
            return X, rows, X_target
        self._coordinates = tuple(coordinates)
        if X_target is not None:
            target = as_rows(X_target, "X_target")
            self._target = deepcopy(align_columns(target, column_names(source), "X_target"))
        return rows, rows, target_rows

    @contextmanager
    def _followed_by(self, next_step: Any) -> Iterator[None]:
        self._next_step = next_step
        try:
            yield
        finally:
            del self._next_step

    def _check_spread(self, X: ArrayLike, rows: Array, sample_weight: ArrayLike) -> None:
        """Compare some images with the target. Scorers need to know how to undo any shrinking."""
        if (target := getattr(self.mapping_, "X_target_", None)) is None:
            return
        target = to_host(target)
        b = getattr(self.mapping_, "target_weight_", None)
        a = check_shares(sample_weight, "sample_weight", rows, "X")
        if not changes_features(self.mapping_):
            self._looks_alike = look_alike(rows, a, target, b)
        chosen, shares = sample_by_weight(a)
        is_chosen = np.zeros(len(rows), bool)
        is_chosen[chosen] = True
        images = self._move(_some_rows(X, rows, is_chosen), rows[is_chosen])
        spreads = Spreads(images, shares, target, b)
        self._restoration = tuple(spreads.restoration())
        if (ratio := spreads.ratio()) < COLLAPSED:
            warn(
                f"{type(self.mapping_).__name__} has shrunk the source rows to {ratio:.0%} of the target's "
                "spread, so a predictor trained on them may fail on target rows. Use DomainAdapter() with "
                "its default mapping, AdaptedClassifier or AdaptedRegressor; or a smaller reg, or "
                "debias=True."
            )

    def _unshrunk(self, X: ArrayLike) -> Any:
        """Make source rows like those that the predictor will meet, whatever the mapping has shrunk."""
        if self._looks_alike:
            return self.transform(X)
        twin = copy(self)
        twin._restores = True
        return twin.transform_source(X)

    def _fit_clone(self, X: ArrayLike, y: ArrayLike, **given: Any) -> Any:
        mapping = _default_mapping() if self.mapping is None else clone(self.mapping)
        return mapping.fit(X, y, **{name: value for name, value in given.items() if value is not None})

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "mapping_")

    @property
    def transport_(self) -> Any:
        return self.mapping_.transport_

    def fit_transform(self, X: ArrayLike, y: ArrayLike = None, **params: Any) -> Array:
        """Fit with the arguments of `fit`, and return the training rows moved to the target domain."""
        return self.fit(X, y, **params).transform_source(X, params.get("groups"))

    @returns_arrays
    def transform(self, X: ArrayLike) -> Array:
        """Return target rows as they are."""
        check_is_fitted(self)
        if self._gets_target_rows and changes_features(self.mapping_):
            return self.mapping_._check_target(X, "X")
        if self._gets_target_rows:
            return self._unchanged(X)
        if self._coordinates is None:
            return self._images(X, check_rows(self, X, reset=False))
        X = as_rows(self._checked(X), "X")
        container = None if self._keeps_container else self._unchanged
        return Coordinates(*self._coordinates).moved(
            X, lambda points, run: self._images(points, points, run), container
        )

    def _checked(self, X: ArrayLike) -> Any:
        X = X if sparse.issparse(X) or is_frame(X) else as_rows(X, "X")
        validate_data(self, X, reset=False, skip_check_array=True)
        return X

    def _unchanged(self, X: ArrayLike) -> Any:
        """Give rows the container that the training rows came out in. Their values are not ours to judge."""
        X = self._checked(X)
        if sparse.issparse(X):
            X = X.toarray() if can_densify(X) else X
        if self._keeps_container or sparse.issparse(X):
            return copy(X) if is_frame(X) else X
        return as_floats(X, "X")

    def _images(self, X: ArrayLike, rows: Array, run: slice = _ALL_ROWS) -> Array:
        images = self._move(X, rows, run)
        if self._restores and self._restoration is not None:
            return Move(*self._restoration).forward(images).astype(images.dtype)
        return images

    def _move(self, X: ArrayLike, rows: Array, run: slice = _ALL_ROWS) -> Array:
        """`run` is the place of these rows among those whose groups `transform_source` was given."""
        if self._source_domains is None:
            return np.asarray(self.mapping_.transform(X))
        known, domains = self._source_domains
        domains = domains[run if known is None else PointCloud(rows, known).nearest(1).columns]
        mappings = list(self.mappings_.values())
        parts = [mappings[k].transform(_some_rows(X, rows, domains == k)) for k in np.unique(domains)]
        return np.vstack(parts)[np.argsort(np.argsort(domains, kind="stable"))]

    def get_feature_names_out(self, input_features: ArrayLike = None) -> Array:
        """Return the names of the target's columns."""
        names = super().get_feature_names_out(input_features)
        return self.mapping_.get_feature_names_out() if changes_features(self.mapping_) else names

    def transform_source(self, X: ArrayLike, groups: ArrayLike = None) -> Array:
        """Move source rows to the target domain, in the container that `transform` would return.

        With several source domains and no `groups`, a row belongs to that of its nearest training row.
        """
        check_is_fitted(self)
        if is_dask(X):
            return lazy_call(self, "transform_source", X, (), {}, groups)
        # scikit-learn applies set_output to `transform` alone, so go through it.
        twin = copy(self)
        twin._gets_target_rows = False
        if groups is not None:
            names, domains = check_groups(to_host(groups), np.shape(X)[0])
            fitted = [] if self._source_domains is None else list(self.mappings_)
            if unknown := [name for name in names if name not in fitted]:
                raise ValueError(f"groups has {unknown}, but the adapter was fitted on the groups {fitted}.")
            twin._source_domains = None, np.array([fitted.index(name) for name in names])[domains]
        return twin.transform(X)


def _known_within(y_target: ArrayLike, labels: Array, own: Array) -> Array:
    """Hide the target labels of classes that only the other domains have."""
    elsewhere = set(labels[~own].ravel().tolist()) - set(labels[own].ravel().tolist())
    known = np.array(y_target, dtype=object).ravel()
    return np.where([label in elsewhere for label in known], np.array(None), known)


def _some_rows(X: ArrayLike, rows: Array, chosen: Array) -> Any:
    """Select from a data frame itself, which keeps its column names."""
    return take_rows(X if is_frame(X) else rows, np.flatnonzero(chosen))


def _has_moved(mapping: Any) -> bool:
    caution = getattr(mapping, "_caution", None)
    return caution is None or bool(CautiousMap(*caution).moves)


def changes_features(mapping: Any) -> bool:
    return getattr(mapping, "_changes_features", False)
