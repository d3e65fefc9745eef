from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier, is_regressor
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from skot._arrays import to_host
from skot._frames import take_rows
from skot._progress import reports_fit
from skot._typing import Array, ArrayLike
from skot._validation import check_optional_count, generator
from skot.estimators.adaptation.adapted.learner import Learner, fit_clone
from skot.estimators.adaptation.adapted.originals import Originals, as_given, moved_like
from skot.estimators.adaptation.adapted.selection import Selection, select
from skot.estimators.adaptation.adapted.training_set import TrainingSet
from skot.estimators.adaptation.predictor import ClassifierWrapper, Wrapper, inner_has
from skot.estimators.common.checks import check_groups
from skot.estimators.common.composition import selects_columns, warn_if_misused
from skot.estimators.common.dask_rows import DaskRows, gathered, is_dask
from skot.estimators.common.lazy import lazy_on_dask
from skot.estimators.common.sampling import rows_to_read, selected_rows
from skot.metrics.shift.moves import Support, blended
from skot.metrics.shift.space import squared_distances
from skot.tables.coordinates import Coordinates
from skot.tables.reading import as_rows
from skot.tables.wide import stays_sparse

_LEAST_SAMPLES = 10


def _is_tagged(estimator: Any) -> bool:
    return hasattr(estimator, "__sklearn_tags__") and not isinstance(estimator, type)


def _target_rows(X_target: ArrayLike) -> Any:
    """Leave a Dask collection where it is, since only some of its rows will be needed."""
    if is_dask(X_target) and (rows := DaskRows(X_target, "X_target")).shape[0]:
        return rows
    return as_given(X_target, "X_target")


class Adapted(Wrapper):
    # A search's groups are for its splitter, unless the estimator is told to ask for them.
    __metadata_request__fit: ClassVar = {"y_target": True, "groups": False}
    _learns_on_target = False

    def __init__(
        self,
        estimator: Any = None,
        *,
        categorical_features: Any = "auto",
        max_samples: int | None = 2000,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.categorical_features = categorical_features
        self.max_samples = max_samples
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if _is_tagged(self.estimator):
            inner = get_tags(self.estimator).input_tags
            for name in ("allow_nan", "positive_only", "sparse", "string"):
                setattr(tags.input_tags, name, getattr(inner, name))
        return tags

    @reports_fit
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        X_target: ArrayLike = None,
        y_target: ArrayLike = None,
        sample_weight: ArrayLike = None,
        target_weight: ArrayLike = None,
        groups: ArrayLike = None,
    ) -> Self:
        """Compare the domains, and train a clone of `estimator` for the target.

        Any argument may be a Dask collection. Of `X_target` only the rows that are needed come into memory.
        The others come whole, as `estimator` is trained on them.

        Parameters
        ----------
        X : {array-like, data frame, sparse matrix} of shape (n_samples, n_features), or list of str
            Source rows, as `estimator` takes them: with categories, missing values or raw text if it does.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Their classes or responses. Only a regression can have several outputs.
        X_target : like X, with n_targets rows, default=None
            Rows like those to be predicted; a data frame's columns are aligned by name. Without them it
            warns, and trains as usual.
        y_target : array-like of shape (n_targets,) or (n_targets, n_outputs), default=None
            Their classes or responses, with None or NaN where unknown.
        sample_weight : array-like of shape (n_samples,), default=None
            The source rows' weights, at the scale that `estimator` should see.
        target_weight : array-like of shape (n_targets,), default=None
            The target rows' weights, at any scale.
        groups : array-like of shape (n_samples,), default=None
            Each row's source domain. Each domain is compared with the target, and moved, by itself.

        Returns
        -------
        self
        """
        estimator = self._checked_clone()
        y, weights = self._check_labels(y, sample_weight)
        source = as_given(X, "X")
        target = None if X_target is None else _target_rows(X_target)
        check_consistent_length(source, y)
        self.__dict__.pop("n_features_in_", None)
        validate_data(self, source, skip_check_array=True)
        domains = self._check_domains(source, y, weights, target, y_target, target_weight)
        codes = None if groups is None else check_groups(groups, len(y))[1]
        classes = self.classes_ if is_classifier(self) else None
        training = None
        if domains is None:
            table = take_rows(source, np.arange(len(y))), y, weights
        else:
            rng = generator(self.random_state)
            limit = rows_to_read(self.max_samples)
            selection = select(domains, weights, codes, limit, rng, is_regression=classes is None)
            originals = self._originals(source, target, selection, estimator)
            training = TrainingSet(
                y, selection, Learner(estimator, classes, originals), self.max_samples, rng
            )
            table = training.build(source, y, weights, codes)
            warn_if_misused(self, has_moved=bool(training.moves or training.group_moves))
        self._record(y, weights, training)
        if self.verbose:
            print(f"[{type(self).__name__}] {self.strategy_}: {self.explanation_}", flush=True)
        self.estimator_ = fit_clone(estimator, classes, *table)
        self.n_iter_ = 1
        return self

    def _originals(self, source: Any, target: Any, selection: Selection, estimator: Any) -> Originals:
        some_source = selected_rows(source, selection.source)
        some_target = as_given(selected_rows(target, selection.target), "X_target")
        is_wide = stays_sparse(source, some_target)
        return Originals(some_source, some_target, estimator, self.categorical_features, is_wide=is_wide)

    def _checked_clone(self) -> Any:
        if (check_optional_count(self.max_samples, "max_samples") or _LEAST_SAMPLES) < _LEAST_SAMPLES:
            raise ValueError(
                f"max_samples must be None or at least {_LEAST_SAMPLES}; got {self.max_samples}."
            )
        estimator = self._clone()
        if _is_tagged(estimator):
            if (is_regressor if is_classifier(self) else is_classifier)(estimator):
                other = "AdaptedRegressor" if is_classifier(self) else "AdaptedClassifier"
                raise ValueError(f"estimator is {estimator!r}, which needs {other}.")
            if get_tags(estimator).input_tags.pairwise:
                raise ValueError(
                    "estimator takes a precomputed kernel or distances, but adapting needs features."
                )
        return estimator

    def _check_target(self, rows: Any) -> Array:
        """Return a stand-in with their shape. Only the selected rows are read."""
        return np.broadcast_to(0.0, rows.shape)

    def _keep_target(self, rows: Any, weights: Any) -> None:
        """A fitted model keeps none of the rows."""

    def _record(self, y: Array, weights: Array, training: TrainingSet | None) -> None:
        reasons = {"none": "No target was given."} if training is None else training.reasons
        self.strategy_ = "+".join(reasons)
        self.explanation_ = " ".join(reasons.values())
        self.sample_sizes_ = (0, 0) if training is None else training.sample_sizes
        self._moves: Any = None
        if training is not None and (coordinates := training.learner.originals.coordinates) is not None:
            group_moves = list(training.group_moves.values())
            self._moves = group_moves, training.moves, tuple(training.support), tuple(coordinates)

    @lazy_on_dask
    def predict(self, X: ArrayLike) -> Array:
        """Predict target-like rows. A Dask array or frame gives a lazy Dask array."""
        return super().predict(X)

    def _scored(self, metric: Any, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike) -> float:
        predictions = gathered(self.predict(X), "The predictions")
        return metric(gathered(y, "y"), predictions, sample_weight=gathered(sample_weight, "sample_weight"))

    def _check_new(self, X: ArrayLike) -> Any:
        """Leave the values to the estimator, which may take text, gaps or columns of its own choice."""
        check_is_fitted(self)
        X = to_host(X, quietly=True)
        if hasattr(self, "n_features_in_") and not selects_columns(self.estimator_):
            X = X if sparse.issparse(X) else as_rows(X, "X")
            validate_data(self, X, reset=False, skip_check_array=True)
        return X

    def _as_target(self, X: ArrayLike, y: ArrayLike) -> tuple[Any, Array | None]:
        """Return source rows as they were moved for training, and the factors of their weights."""
        if self._moves is None:
            return X, self._ratios(y)
        group_moves, moves, support, stored = self._moves
        coordinates = Coordinates(*stored)
        values = coordinates.read(X)
        given = coordinates.embed(values)
        # Columns of text come last, and never move.
        given = np.pad(given, ((0, 0), (0, len(Support(*support).is_held) - given.shape[1])))
        rows = given.astype(np.float64)
        if group_moves:  # A row belongs to the domain whose mean is nearest.
            means = np.array([mean for mean, _ in group_moves])
            units = np.where(rows.std(axis=0) > 0, rows.std(axis=0), 1)
            nearest = squared_distances((rows - means[0]) / units, (means - means[0]) / units).argmin(axis=1)
            for group, (_, own) in enumerate(group_moves):
                rows[nearest == group] = blended(own, rows[nearest == group])
        rows = Support(*support).confine(blended(moves, rows), given).astype(given.dtype)
        return moved_like(X, coordinates.write(X, values, rows)), self._ratios(y)

    def _ratios(self, y: ArrayLike) -> Array | None:
        return None


class AdaptedClassifier(ClassifierMixin, Adapted, ClassifierWrapper):
    """Any classifier, trained for a target domain from which there are rows but few or no labels.

    It tests whether the target differs from the source, and if not trains as usual. Otherwise it weighs
    whether the rows have drifted, the class shares have changed, or both. It then moves and reweights the
    source, labels target rows, and trains on them all. `estimator` is fitted at most five times.

    Predictions and probabilities are meant for target rows, and `score` is the plain accuracy on the rows
    given. A search holds out source rows, so give it `scoring=skot.metrics.transported_source_score`.

    Parameters
    ----------
    estimator : classifier, default=None
        Any classifier or pipeline; a `LogisticRegression` by default. One that takes no `sample_weight` is
        trained on rows repeated in proportion.
    categorical_features : "auto", "from_dtype", None, or array-like of bool, int or str, default="auto"
        The columns of numbers that are only names, and must not move, as in `DomainAdapter`. Those that
        `estimator` is set up to encode count too.
    max_samples : int or None, default=2000
        About so many rows of each domain are compared, and so many target rows labelled. Time grows with its
        cube, and memory with its square. They come from about 50,000 rows of each, or ten times `max_samples`
        if that is more, on which the estimator's trial fits are made too. Its last fit is on the whole
        source, which is moved in chunks. None takes all rows throughout.
    random_state : int, RandomState or None, default=0
        Draws those rows, and seeds the test for a shift.
    verbose : bool, default=False
        Print what was done, and why.

    Attributes
    ----------
    estimator_ : classifier
        The fitted clone of `estimator`.
    strategy_ : str
        "none", or some of "move", "reweight", "label" and "known", joined by "+". The last stands for the
        rows that `y_target` labels.
    explanation_ : str
        The reason for each.
    target_proportions_ : ndarray of shape (n_classes,)
        The estimated class shares in the target, in the order of `classes_`.
    sample_sizes_ : tuple of two ints
        How many distinct rows of the source and of the target were compared.
    classes_ : ndarray of shape (n_classes,)
    n_iter_ : int
        Always 1.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    See Also
    --------
    AdaptedRegressor : The same for a regression.
    DomainAdapter : A pipeline step that only moves the rows.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> from sklearn.svm import SVC
    >>> from skot import AdaptedClassifier
    >>> X, y = make_blobs(200, centers=[[0, 0], [9, 0], [0, 9]], random_state=0)
    >>> X_target = X[100:] + 20
    >>> model = AdaptedClassifier(SVC()).fit(X[:100], y[:100], X_target=X_target)
    >>> model.score(X_target, y[100:])
    1.0
    >>> model.fit(X[:100], y[:100], X_target=X[100:]).strategy_
    'none'
    """

    @available_if(inner_has("predict_proba"))
    @lazy_on_dask
    def predict_proba(self, X: ArrayLike) -> Array:
        """Return the probability of each of `classes_`; lazily, for a Dask collection."""
        return super().predict_proba(X)

    @available_if(inner_has("decision_function"))
    @lazy_on_dask
    def decision_function(self, X: ArrayLike) -> Array:
        """Return the scores of the classes that were trained on; lazily, for a Dask collection."""
        return super().decision_function(X)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike = None) -> float:
        """Return the accuracy on these rows."""
        return self._scored(accuracy_score, X, y, sample_weight)

    def _record(self, y: Array, weights: Array, training: TrainingSet | None) -> None:
        super()._record(y, weights, training)
        self.target_proportions_ = np.bincount(y, weights) / weights.sum()
        self._class_ratios = None if training is None else training.ratios
        if training is not None and training.target_shares is not None:
            self.target_proportions_ = training.target_shares

    def _ratios(self, y: ArrayLike) -> Array | None:
        if self._class_ratios is None:
            return None
        ratios = dict(zip(self.classes_.tolist(), self._class_ratios, strict=True))
        return np.array([ratios.get(label, 1.0) for label in np.ravel(y).tolist()])


class AdaptedRegressor(RegressorMixin, Adapted):
    """Any regressor, trained for a target domain from which there are rows but few or no responses.

    It works as `AdaptedClassifier` does, with five quantile bins of `y` in place of classes. Target rows are
    labelled only where another model does better than `estimator` on the source. `y` may have several
    outputs.

    `score` is the plain R² on the rows given. A search holds out source rows, so give it
    `scoring=skot.metrics.transported_source_score`.

    Parameters
    ----------
    estimator : regressor, default=None
        Any regressor or pipeline; a `Ridge` by default. One that takes no `sample_weight` is trained on rows
        repeated in proportion.
    categorical_features : "auto", "from_dtype", None, or array-like of bool, int or str, default="auto"
        As in `AdaptedClassifier`.
    max_samples : int or None, default=2000
        About so many rows of each domain are compared, and so many target rows labelled, as in
        `AdaptedClassifier`. The estimator's last fit is on the whole source.
    random_state : int, RandomState or None, default=0
        Draws those rows, and seeds the test for a shift.
    verbose : bool, default=False
        Print what was done, and why.

    Attributes
    ----------
    estimator_ : regressor
        The fitted clone of `estimator`.
    strategy_, explanation_, sample_sizes_, n_iter_, n_features_in_, feature_names_in_
        As in `AdaptedClassifier`.

    See Also
    --------
    AdaptedClassifier : The same for classes.
    DomainAdapter : A pipeline step that only moves the rows.

    Examples
    --------
    >>> import numpy as np
    >>> from skot import AdaptedRegressor
    >>> X, X_new = np.random.default_rng(0).normal(size=(2, 500, 3))
    >>> X_target = 2 * X_new + 10
    >>> model = AdaptedRegressor().fit(X, X[:, 0], X_target=X_target)
    >>> "move" in model.strategy_, model.score(X_target, X_new[:, 0]) > 0.95
    (True, True)
    """

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike = None) -> float:
        """Return R² on these rows."""
        return self._scored(r2_score, X, y, sample_weight)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        if _is_tagged(self.estimator):
            tags.target_tags.multi_output = get_tags(self.estimator).target_tags.multi_output
        return tags
