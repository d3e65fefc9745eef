import numpy as np
import pytest
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import r2_score, roc_auc_score
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import StandardScaler

from skot import DomainAdapter, GaussianMapping, make_adaptation_pipeline
from skot.metrics import circular_validation_score, transported_source_score

X = np.random.default_rng(0).normal(size=(40, 2))
y = X[:, 0] + X[:, 1] ** 2


def test_source_rows_are_moved_before_scoring():
    inner = make_adaptation_pipeline(StandardScaler(), "passthrough", DomainAdapter(GaussianMapping()))
    model = make_adaptation_pipeline(inner, LinearRegression()).fit(X, y, X_target=X + 30)
    weights = np.linspace(1, 5, 40)
    expected = r2_score(y, LinearRegression().fit(X, y).predict(X), sample_weight=weights)
    assert transported_source_score(model, X, y, weights) == pytest.approx(expected)
    assert model.score(X, y) < 0


def test_without_an_adapter_it_is_the_usual_score():
    model = make_pipeline(StandardScaler(), LinearRegression()).fit(X, y)
    assert transported_source_score(model, X, y) == model.score(X, y)


@pytest.mark.parametrize("around", [make_union, lambda one: make_column_transformer((one, [1, 0]))])
def test_an_adapter_in_a_branch_is_reached(around):
    model = make_adaptation_pipeline(around(DomainAdapter(GaussianMapping())), LinearRegression())
    found = transported_source_score(model.fit(X, y, X_target=X + 30), X, y)
    assert found == pytest.approx(LinearRegression().fit(X, y).score(X, y))


@pytest.mark.parametrize("routing", [False, True])
def test_scoring_names_the_score(routing):
    model = make_adaptation_pipeline(DomainAdapter(GaussianMapping()), LinearRegression())
    weights = np.linspace(1, 5, 40)
    errors = np.abs(LinearRegression().fit(X, y).predict(X) - y)
    with config_context(enable_metadata_routing=routing):
        model.fit(X, y, X_target=X + 30)
        found = transported_source_score(model, X, y, weights, scoring="neg_mean_absolute_error")
        returned = circular_validation_score(model, X, y, scoring="neg_mean_absolute_error")
    assert found == pytest.approx(-np.average(errors, weights=weights))
    assert returned == pytest.approx(-errors.mean())
    with pytest.raises(ValueError, match="one score"):
        transported_source_score(model, X, y, scoring=["r2"])


@pytest.mark.parametrize("routing", [False, True])
def test_a_named_score_is_that_of_the_unshifted_problem(routing):
    labels = X[:, 0] + np.random.default_rng(1).normal(size=40) > 0
    model = make_adaptation_pipeline(DomainAdapter(GaussianMapping()), LogisticRegression())
    plain = LogisticRegression().fit(X, labels)
    returned = LogisticRegression().fit(X, plain.predict(X))
    with config_context(enable_metadata_routing=routing):
        model.fit(X, labels, X_target=X + 30)
        for scorer, reference in [(transported_source_score, plain), (circular_validation_score, returned)]:
            expected = roc_auc_score(labels, reference.decision_function(X))
            assert scorer(model, X, labels, scoring="roc_auc") == pytest.approx(expected, abs=0.005)
        with pytest.raises(ValueError, match="name of one score"):
            transported_source_score(model, X, labels, scoring=["roc_auc", "f1"])
