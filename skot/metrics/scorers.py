"""Scorers for pipelines that adapt between domains."""

from typing import Any

from sklearn.pipeline import Pipeline

from skot._storage import public
from skot._typing import ArrayLike
from skot._validation import check_masses


@public("skot.metrics")
def transported_source_score(
    estimator: Any, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike = None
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

    Returns
    -------
    float
        The last step's `score` on the moved rows: accuracy for classifiers, R² for regressors.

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
    if learns_on_target and not any(map(is_adapter, transformers)):
        raise ValueError(
            f"{type(predictor).__name__} learns on the target and cannot move source rows there. Score it "
            "with consistency_score, or with circular_validation_score for a regression."
        )
    for step in transformers:
        X = getattr(step, "_unshrunk", step.transform_source)(X) if is_adapter(step) else step.transform(X)
    if hasattr(predictor, "_as_target"):
        X, ratios = predictor._as_target(X, y)
        if ratios is not None:
            sample_weight = ratios * check_masses(
                sample_weight, "sample_weight", len(ratios), "y has other rows"
            )
    weights = {} if sample_weight is None else {"sample_weight": sample_weight}
    return float(predictor.score(X, y, **weights))


def is_adapter(step: Any) -> bool:
    return hasattr(step, "transform_source")


def flat_steps(estimator: Any) -> list[Any]:
    """Flatten searches and nested pipelines."""
    estimator = getattr(estimator, "best_estimator_", estimator)
    if isinstance(estimator, Pipeline):
        return [
            leaf
            for _, step in estimator.steps
            if step not in (None, "passthrough")
            for leaf in flat_steps(step)
        ]
    if hasattr(estimator, "get_params") and any(map(is_adapter, estimator.get_params().values())):
        raise ValueError(
            f"estimator has a DomainAdapter inside a {type(estimator).__name__}, where this scorer cannot "
            "reach it. Make the adapter a step of the pipeline."
        )
    return [estimator]
