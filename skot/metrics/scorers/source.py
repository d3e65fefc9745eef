"""Scorers for pipelines that adapt between domains."""

from copy import copy
from typing import Any, Self

from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.metrics import check_scoring
from sklearn.pipeline import Pipeline

from skot._typing import ArrayLike
from skot._validation import check_masses

# Where a pipeline, a ColumnTransformer and a FeatureUnion keep their fitted parts.
_PARTS = "steps", "transformers_", "transformer_list"


def transported_source_score(
    estimator: Any, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike = None, *, scoring: Any = None
) -> float:
    """Score an adapted model on source rows, having made them like the target's.

    Cross-validation holds out *source* rows, and a model's own `score` would take them for target rows.
    Pass this function as `scoring=` instead. It needs no target labels. The rows are moved, and their classes
    reweighted, as the training rows were. Where a mapping shrinks them, they are given back the target's
    spread, which is what the predictor will meet. If nothing has shifted they are scored as they are.

    It ranks models, but overstates their score on the target: it cannot see what the move has missed.

    Parameters
    ----------
    estimator : estimator
        A fitted `AdaptedClassifier` or `AdaptedRegressor`, a pipeline with one or with a `DomainAdapter`, or
        a search over these. Of any other model, this is the usual score.
    X : array-like of shape (n_samples, n_features)
        Source rows.
    y : array-like of shape (n_samples,)
        Their labels or responses.
    sample_weight : array-like of shape (n_samples,), default=None
    scoring : str or callable, default=None
        As in `GridSearchCV`, such as "roc_auc". For a search, fix it with `functools.partial`.

    Returns
    -------
    float
        That score on the moved rows. By default the last step's own: accuracy, or R² for a regressor.

    Examples
    --------
    >>> from sklearn.linear_model import LogisticRegression
    >>> from skot import DomainAdapter, make_adaptation_pipeline
    >>> from skot.metrics import transported_source_score
    >>> X, y = [[0], [1], [2], [3]], [0, 0, 1, 1]
    >>> model = make_adaptation_pipeline(DomainAdapter(), LogisticRegression())
    >>> model = model.fit(X, y, X_target=[[5], [6], [7], [8]])
    >>> model.score(X, y), transported_source_score(model, X, y)
    (0.5, 1.0)
    """
    *transformers, predictor = flat_steps(estimator)
    learns_on_target = getattr(predictor, "_learns_on_target", False) and predictor.X_target_ is not None
    if learns_on_target and not any(map(holds_adapter, transformers)):
        raise ValueError(
            f"{type(predictor).__name__} learns on the target and cannot move source rows there. Score it "
            "with consistency_score, or with circular_validation_score for a regression."
        )
    for step in transformers:
        X = _for_source(step).transform(X)
    if hasattr(predictor, "_as_target"):
        X, ratios = predictor._as_target(X, y)
        if ratios is not None:
            given = check_masses(sample_weight, "sample_weight", len(ratios), "y has other rows")
            sample_weight = ratios * given
    weights = {} if sample_weight is None else {"sample_weight": sample_weight}
    if scoring is None:
        return float(predictor.score(X, y, **weights))
    return float(check_scorer(scoring)(predictor, X, y, **weights))


def check_scorer(scoring: Any) -> Any:
    if not (isinstance(scoring, str) or callable(scoring)):
        raise ValueError(f"scoring must be the name of one score, or a scorer; got {scoring!r}.")
    scorer = check_scoring(scoring=scoring)

    def score(*arguments: Any, **weights: Any) -> Any:
        # With routing on, a scorer would want to be told that it takes the weights.
        with config_context(enable_metadata_routing=False):
            return scorer(*arguments, **weights)

    return score


class _Unshrinking(BaseEstimator):
    """Stands in for a fitted adapter, and takes all rows for source rows."""

    def __init__(self, adapter: Any) -> None:
        self.adapter = adapter

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def fit(self, X: ArrayLike, y: ArrayLike = None) -> Self:
        return self

    def transform(self, X: ArrayLike) -> Any:
        return getattr(self.adapter, "_unshrunk", self.adapter.transform_source)(X)

    def get_feature_names_out(self, input_features: ArrayLike = None) -> Any:
        return self.adapter.get_feature_names_out(input_features)


def _for_source(step: Any) -> Any:
    """Return a fitted transformer like this one, whose adapters move the rows that it gets."""
    if is_adapter(step):
        return _Unshrinking(step)
    if not holds_adapter(step):
        return step
    attribute = next(name for name in _PARTS if hasattr(step, name))
    twin = copy(step)
    parts = [(name, _for_source(part), *rest) for name, part, *rest in getattr(step, attribute)]
    setattr(twin, attribute, parts)
    return twin


def holds_adapter(step: Any) -> bool:
    params = step.get_params() if hasattr(step, "get_params") else {}
    return is_adapter(step) or any(map(is_adapter, params.values()))


def is_adapter(step: Any) -> bool:
    return hasattr(step, "transform_source")


def flat_steps(estimator: Any) -> list[Any]:
    """Flatten searches and nested pipelines."""
    estimator = getattr(estimator, "best_estimator_", estimator)
    if isinstance(estimator, Pipeline):
        active = [step for _, step in estimator.steps if step not in (None, "passthrough")]
        return [leaf for step in active for leaf in flat_steps(step)]
    is_open = is_adapter(estimator) or any(hasattr(estimator, name) for name in _PARTS)
    if holds_adapter(estimator) and not is_open:
        raise ValueError(
            f"estimator has a DomainAdapter inside a {type(estimator).__name__}, where it cannot be reached. "
            "Make the adapter a step of the pipeline."
        )
    return [estimator]
