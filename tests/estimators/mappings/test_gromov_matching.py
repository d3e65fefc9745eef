import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.stats import special_ortho_group
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import StandardScaler

import skot
from skot import DomainAdapter, GromovWassersteinMatching, make_adaptation_pipeline
from tests.problems import awkward, dense

RNG = np.random.default_rng(0)
LABELS = RNG.permutation(np.repeat([0, 1, 2], [20, 30, 50]))
X = 1000 + np.array([[0, 0], [7, 0], [0, 12]])[LABELS] + RNG.normal(size=(100, 2))
EMBEDDING, ORDER = 3 * special_ortho_group.rvs(4, random_state=0)[:2], RNG.permutation(100)
Y = (X @ EMBEDDING)[ORDER]


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "geodesic"])
@pytest.mark.parametrize("normalize", [False, True])
def test_a_similarity_is_recovered_even_for_new_rows(metric, normalize):
    fitted = GromovWassersteinMatching(0, metric=metric, n_neighbors=40, normalize=normalize).fit(
        X, X_target=Y
    )
    new = X[:9] + RNG.normal(size=(9, 2))
    assert_array_equal(ORDER[fitted.matching_], np.arange(100))
    assert_allclose(fitted.transform(new), new @ EMBEDDING, atol=1e-4)
    assert_allclose(fitted.inverse_transform(new @ EMBEDDING), new, atol=1e-4)
    assert_array_equal(fitted.propagate_labels(LABELS), LABELS[ORDER])
    assert fitted.score(X) == pytest.approx(0, abs=1e-6)
    assert (fitted.transport_.cost < 1e-12) == normalize


def test_training_rows_go_to_their_barycentres_and_others_depend_on_themselves_alone():
    fitted = GromovWassersteinMatching().fit(X, X_target=Y[:70])
    plan, new = fitted.transport_.plan(), np.r_[X[:5] + 1e-9, [[1e9, -1e9]]]
    assert_allclose(fitted.transform(X), plan @ Y[:70] / plan.sum(axis=1, keepdims=True))
    assert_array_equal(fitted.matching_, plan.argmax(axis=1))
    assert_allclose(fitted.transform(new[:5]), fitted.transform(X[:5]))
    assert_allclose(fitted.transform(new)[-1:], fitted.transform(new[-1:]))
    assert np.isfinite(fitted.transform(new)).all()


def test_precomputed_distances():
    fitted = GromovWassersteinMatching(0, metric="precomputed").fit(cdist(X, X), X_target=cdist(Y, Y))
    assert_array_equal(ORDER[fitted.matching_], np.arange(100))
    assert_allclose(fitted.transform(cdist(X[:3], X)), cdist(X[:3] @ EMBEDDING, Y), atol=1e-6)
    with pytest.raises(ValueError, match="X_target must be a square"):
        fitted.fit(cdist(X, X), X_target=Y)


def test_geodesics_unroll_a_spiral():
    turns = np.sort(np.random.default_rng(0).uniform(2, 14, 150))
    spiral = turns[:, None] * np.c_[np.cos(turns), np.sin(turns)]
    line = np.r_[0, np.linalg.norm(np.diff(spiral, axis=0), axis=1).cumsum()][:, None]
    fitted = GromovWassersteinMatching(0, metric="geodesic", n_neighbors=6).fit(spiral, X_target=line)
    assert np.abs(fitted.matching_ - np.arange(150)).mean() < 1


@pytest.mark.parametrize("reg", [0, 0.02])
@pytest.mark.parametrize("first", ["left", "right"])
def test_a_label_settles_a_symmetry(reg, first):
    line, sides = np.arange(10.0)[:, None], np.repeat(["left", "right"], 5)
    fitted = GromovWassersteinMatching(reg).fit(line, sides, X_target=line, y_target=[first] + [None] * 9)
    assert_array_equal(fitted.matching_, np.arange(10)[:: 1 if first == "left" else -1])


def test_a_search_needs_no_labels():
    search = GridSearchCV(GromovWassersteinMatching(n_init=1), {"reg": [10, 0.02]}, cv=KFold(2))
    assert search.fit(X, X_target=Y[:90]).best_params_ == {"reg": 0.02}


def test_a_pipeline_adapts_between_feature_sets():
    source, target = pd.DataFrame(X, columns=["a", "b"]), pd.DataFrame(Y[:90], columns=list("wxyz"))
    adapter = DomainAdapter(GromovWassersteinMatching(n_init=2))
    model = make_adaptation_pipeline(adapter, StandardScaler(), LogisticRegression()).set_output(
        transform="pandas"
    )
    grid = {"domainadapter__mapping__reg": [0.02, 0.1]}
    search = GridSearchCV(
        model, grid, scoring=skot.metrics.transported_source_score, cv=2, error_score="raise"
    )
    search.fit(source, LABELS, X_target=target)
    assert_array_equal(search.predict(target[list("zyxw")]), LABELS[ORDER][:90])
    assert list(search.best_estimator_[:-1].get_feature_names_out()) == list("wxyz")
    with pytest.raises(ValueError, match="X must have the target's columns"):
        search.predict(source)
    with pytest.raises(ValueError, match="X has 2 features, but the target has 4"):
        search.best_estimator_.predict(X)


def test_an_earlier_step_cannot_serve_both_feature_sets():
    model = make_adaptation_pipeline(
        StandardScaler(), DomainAdapter(GromovWassersteinMatching()), LogisticRegression()
    )
    with pytest.raises(ValueError, match="cannot pass through the step 'standardscaler'"):
        model.fit(X, LABELS, X_target=Y)


def test_the_target_is_not_y():
    with pytest.raises(ValueError, match=r"fit\(X_source, X_target=X_target\)"):
        GromovWassersteinMatching().fit(X, Y)


def test_precomputed_distances_are_cut_on_both_axes_in_a_search():
    adapter = DomainAdapter(GromovWassersteinMatching(0, metric="precomputed", n_init=2))
    model = make_adaptation_pipeline(adapter, KNeighborsClassifier(3))
    search = GridSearchCV(model, {}, scoring=skot.metrics.transported_source_score, cv=2, error_score="raise")
    assert search.fit(cdist(X, X), LABELS, X_target=cdist(Y[:90], Y[:90])).best_score_ > 0.9


@pytest.mark.parametrize("reg", [0, 0.1])
def test_the_transport_is_over_the_rows_as_given(reg):
    source, target, a, b = awkward(0)
    found = GromovWassersteinMatching(reg).fit(source, X_target=target, sample_weight=a, target_weight=b)
    P, gaps = dense(found.transport_.plan()), np.subtract.outer(cdist(source, source), cdist(target, target))
    assert_allclose(np.r_[P.sum(axis=1), P.sum(axis=0)], np.r_[a, b], atol=1e-6)
    assert found.transport_.cost == pytest.approx(np.einsum("ikjl,ij,kl", gaps**2, P, P))
    assert_allclose(found.transport_.apply_transpose(source), P.T @ source)
    assert found.matching_[2] == -1
