import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import StandardScaler

from skot import DomainAdapter, GaussianMapping, make_adaptation_pipeline
from skot.metrics import transported_source_score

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


def test_an_adapter_out_of_reach_is_an_error():
    model = make_adaptation_pipeline(make_union(DomainAdapter()), LinearRegression()).fit(
        X, y, X_target=X + 1
    )
    with pytest.raises(ValueError, match="inside a FeatureUnion"):
        transported_source_score(model, X, y)
