import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.datasets import make_blobs
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import MaxAbsScaler, StandardScaler
from sklearn.svm import SVC

from skot import (
    BarycentricMapping,
    BarycentricMappingCV,
    DomainAdapter,
    GaussianMapping,
    make_adaptation_pipeline,
)
from skot.metrics import transported_source_score

CENTRES = [[0, 0], [8, 0], [0, 8]]
X, y = make_blobs(90, centers=CENTRES, random_state=0)
Z, z = make_blobs(75, centers=CENTRES, random_state=1)
Z = 2 * Z + 40


def steps(mapping=None):
    return StandardScaler(), DomainAdapter(mapping or BarycentricMapping()), SVC()


def test_a_shift_on_a_line():
    source = np.arange(4.0)[:, None]
    model = make_adaptation_pipeline(DomainAdapter(), LogisticRegression())
    before = model.get_params()
    assert_array_equal(model.fit(source, [0, 0, 1, 1], X_target=source + 5).predict(source + 5), [0, 0, 1, 1])
    assert model.get_params() == before
    assert not get_config()["enable_metadata_routing"]


@pytest.mark.parametrize(
    "mapping", [BarycentricMapping(0), BarycentricMappingCV(), GaussianMapping()], ids=repr
)
def test_the_target_passes_through_earlier_steps(mapping):
    model = make_adaptation_pipeline(*steps(mapping)).fit(X, y, X_target=Z)
    assert_allclose(model[1].mapping_.X_target_, model[0].transform(Z))
    assert model.score(Z, z) > 0.95
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(Z), model.predict(Z))


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_grid_search_without_target_labels(routing, n_jobs):
    model = make_adaptation_pipeline(StandardScaler(), DomainAdapter(), SVC())
    grid = {"domainadapter__mapping__reg": [0.1, 1e4]}
    with config_context(enable_metadata_routing=routing):
        search = GridSearchCV(model, grid, scoring=transported_source_score, n_jobs=n_jobs).fit(
            X, y, X_target=Z
        )
        assert search.best_params_ == {"domainadapter__mapping__reg": 0.1}
        assert search.best_score_ > 0.95
        assert np.mean(search.predict(Z) == z) > 0.95


def test_plain_pipelines():
    first = make_pipeline(DomainAdapter(), SVC()).fit(X, y, domainadapter__X_target=Z)
    with config_context(enable_metadata_routing=True):
        routed = make_pipeline(*steps(), transform_input=["X_target"]).fit(X, y, X_target=Z)
    assert min(first.score(Z, z), routed.score(Z, z)) > 0.95


def test_a_target_as_long_as_the_source_is_sliced_with_its_labels_and_weights():
    target, labels = (2 * X + 40)[::-1], y[::-1]
    weights = 1.0 + labels
    params = {"X_target": target, "y_target": labels, "target_weight": weights}
    model = make_adaptation_pipeline(DomainAdapter(BarycentricMapping()), SVC())
    found = cross_validate(
        model,
        X,
        y,
        params=params,
        scoring=transported_source_score,
        return_estimator=True,
        return_indices=True,
    )
    for fitted, rows in zip(found["estimator"], found["indices"]["train"], strict=True):
        mapping = fitted[0].mapping_
        assert_array_equal(mapping.X_target_, target[rows])
        assert_allclose(mapping.target_weight_, weights[rows] / weights[rows].sum())
        assert mapping.transport_.plan()[y[rows, None] != labels[rows]].max() == 0
    assert found["test_score"].min() > 0.9


def test_regression_with_several_outputs():
    responses = X @ [[1, 2], [3, -1]]
    model = make_adaptation_pipeline(StandardScaler(), DomainAdapter(GaussianMapping()), LinearRegression())
    assert_allclose(model.fit(X, responses, X_target=3 * X - 9).predict(3 * X - 9), responses, atol=1e-9)


def test_data_frames_in_and_out():
    source = pd.DataFrame(X, columns=["u", "v"], index=np.arange(90) + 100)
    target = pd.DataFrame(Z, columns=["u", "v"])
    model = make_adaptation_pipeline(*steps()).set_output(transform="pandas")
    model.fit(source, y, X_target=target[["v", "u"]])
    assert list(model[-1].feature_names_in_) == ["u", "v"]
    assert min(model.score(target, z), transported_source_score(model, source, y)) > 0.95
    assert list(model[:-1].fit_transform(source, X_target=target).index) == list(source.index)


def test_sparse_input():
    model = make_adaptation_pipeline(MaxAbsScaler(), DomainAdapter(), SVC())
    assert (
        model.fit(sparse.csr_array(X), y, X_target=sparse.csr_array(Z)).score(sparse.csr_array(Z), z) > 0.95
    )


def test_it_is_a_pipeline_that_clones_and_slices():
    model = clone(make_adaptation_pipeline(*steps()))
    assert isinstance(model, Pipeline)
    assert not hasattr(model, "fit_transform")
    assert_allclose(
        model[:-1].fit_transform(X, X_target=Z).mean(axis=0), model[0].transform(Z).mean(axis=0), atol=1e-4
    )


def test_sample_weights_are_routed_on_request():
    with config_context(enable_metadata_routing=True):
        adapter = DomainAdapter(BarycentricMapping()).set_fit_request(sample_weight=True)
        classifier = SVC().set_fit_request(sample_weight=False)
    model = make_adaptation_pipeline(adapter, classifier).fit(X, y, X_target=Z, sample_weight=1 + y)
    assert_allclose(model[0].transport_.marginals[0], (1 + y) / np.sum(1 + y))
