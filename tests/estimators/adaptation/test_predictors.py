import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.datasets import make_blobs
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import skot
from skot import JDOTClassifier, JDOTRegressor, LabelShiftClassifier, TransportLabelPropagation
from tests.estimators import PREDICTORS

CENTRES, NAMES = [[0, 0], [6, 0], [0, 6]], np.array(["u", "v", "w"])
X, y = make_blobs(150, centers=CENTRES, random_state=0)
Z, z = make_blobs(120, centers=CENTRES, random_state=1)
CLASSIFIERS = [None, SVC(), KNeighborsClassifier(), make_pipeline(StandardScaler(), LogisticRegression())]


@pytest.mark.parametrize(
    "model", [*map(JDOTClassifier, CLASSIFIERS), *map(TransportLabelPropagation, (0, 0.5))], ids=repr
)
def test_classes_follow_a_shift(model):
    model = clone(model).fit(X, NAMES[y], X_target=2 * Z[:90] + 30)
    assert model.score(2 * Z + 30, NAMES[z]) > 0.9


@pytest.mark.parametrize(
    "estimator",
    [LinearRegression(), KNeighborsRegressor(), RandomForestRegressor(5, random_state=0)],
    ids=repr,
)
def test_a_regression_follows_a_shift(estimator):
    model = JDOTRegressor(estimator).fit(X, X * [1, -2], X_target=Z + 30)
    assert model.score(Z + 30, Z * [1, -2]) > 0.9


def test_jdot_ends_at_a_plan_and_a_fit_that_answer_each_other():
    response = X @ [1, 2]
    model = JDOTRegressor(LinearRegression(), reg=0, tol=0).fit(X, response, X_target=Z + 3)
    received = model.transport_.apply_transpose(response) * len(Z)
    assert_allclose(model.estimator_.coef_, LinearRegression().fit(Z, received).coef_)
    weight = np.sqrt(np.trace(np.cov(X.T, bias=True) @ np.cov(Z.T, bias=True))) / response.var()
    costs = (
        np.sum((X[:, None] - Z - 3) ** 2, axis=2) + weight * (response[:, None] - model.predict(Z + 3)) ** 2
    )
    assert skot.solve(costs).cost == pytest.approx(model.transport_.cost)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model.set_params(max_iter=1).fit(X, response, X_target=Z)


@pytest.mark.parametrize(
    "model",
    [JDOTClassifier(label_weight=5), TransportLabelPropagation(), JDOTRegressor(label_weight=5)],
    ids=repr,
)
def test_known_target_labels_prevail(model):
    source, labels = np.arange(20.0)[:, None], np.repeat([-1, 1], 10)
    known = np.where(np.arange(20) % 4, -labels, np.nan)
    assert_array_equal(
        np.sign(clone(model).fit(source, labels, X_target=source, y_target=known).predict([[1], [18]])),
        [1, -1],
    )


def test_propagated_shares_are_the_plans():
    model = TransportLabelPropagation().fit(X, y, X_target=Z, target_weight=np.arange(120) > 0)
    sent = np.eye(3)[y].T @ model.transport_.plan()[:, 1:]
    assert_allclose(model.predict_proba(Z[1:]), (sent / sent.sum(axis=0)).T, atol=1e-9)
    assert_array_equal(model.transduction_, model.predict(Z))


@pytest.mark.parametrize("estimator", CLASSIFIERS, ids=repr)
@pytest.mark.parametrize("sizes", [[20, 60, 320], [0, 300, 100]])
def test_proportions(estimator, sizes):
    target, labels = make_blobs(sizes, centers=CENTRES, random_state=2)
    model = LabelShiftClassifier(estimator, max_samples=300).fit(X, NAMES[y], X_target=target)
    assert_allclose(model.target_proportions_, np.divide(sizes, 400), atol=0.035)
    assert model.score(target, NAMES[labels]) > 0.97


def test_reweighting_moves_the_border_to_that_of_bayes():
    rng = np.random.default_rng(0)
    labels, shifted = np.arange(1200) % 2, rng.random(1200) < 0.85
    model = LabelShiftClassifier().fit(
        (2 * labels + rng.normal(size=1200))[:, None],
        labels,
        X_target=(2 * shifted + rng.normal(size=1200))[:, None],
    )
    assert -model.estimator_.intercept_ / model.estimator_.coef_[0] == pytest.approx(
        1 - np.log(0.85 / 0.15) / 2, abs=0.2
    )


def test_proportions_from_sources_that_lack_classes():
    target = make_blobs([30, 60, 210], centers=CENTRES, random_state=2)[0]
    groups = np.where((y > 0) & (np.arange(150) % 2 == 0), "second", "first")
    model = LabelShiftClassifier().fit(X, y, X_target=target, groups=groups)
    assert_allclose(model.target_proportions_, [0.1, 0.2, 0.7], atol=0.02)


@pytest.mark.parametrize("model", PREDICTORS, ids=repr)
def test_frames_pipelines_and_errors(model):
    source, target = (pd.DataFrame(rows, columns=["a", "b"]) for rows in (X, Z))
    expected = clone(model).fit(X, y, X_target=Z).predict(Z)
    assert_allclose(clone(model).fit(source, y, X_target=target[["b", "a"]]).predict(target), expected)
    pipeline = skot.make_adaptation_pipeline(StandardScaler(), clone(model)).fit(X, y, X_target=Z)
    if not isinstance(model, skot.AdaptedClassifier | skot.AdaptedRegressor):  # These keep no rows.
        assert_allclose(pipeline[1].X_target_, pipeline[0].transform(Z))
        assert skot.metrics.circular_validation_score(pipeline, X, y) > (0.9 if is_classifier(model) else 0.7)
    with pytest.warns(UserWarning, match="no X_target"):
        clone(model).fit(X, y)
    with pytest.raises(ValueError, match="X_target has 1 features"):
        clone(model).fit(X, y, X_target=Z[:, :1])
