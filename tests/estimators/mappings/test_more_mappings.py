import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ortho_group
from sklearn import config_context
from sklearn.datasets import make_blobs
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.svm import SVC

import skot
from skot import DomainAdapter, GaussianGromovMapping, GaussianMapping, SlicedMapping
from skot.metrics import sliced_wasserstein_distance, transported_source_score

RNG = np.random.default_rng(0)


def test_a_sliced_map_on_a_line_matches_quantiles():
    X, new = RNG.random((20_000, 1)), np.linspace(0.05, 0.95, 19)[:, None]
    mapping = SlicedMapping(max_samples=10_000).fit(X, X_target=RNG.exponential(size=(15_000, 1)))
    assert_allclose(mapping.transform(new), -np.log1p(-new), atol=0.1)


def test_a_sliced_map_carries_new_rows_onto_the_target_and_back():
    X, Y = 1000 + RNG.normal(size=(8000, 3)), make_blobs(8000, 3, centers=4, random_state=0)[0]
    mapping = SlicedMapping().fit(X[:5000], X_target=Y[:5000])
    images = mapping.transform(X[5000:])
    gap, noise = (sliced_wasserstein_distance(rows, Y[5000:], random_state=0) for rows in (images, Y[:3000]))
    assert gap < 2.5 * noise
    assert_allclose(mapping.inverse_transform(images), X[5000:], atol=1e-4)
    assert_allclose(mapping.transform(X[-1:]), images[-1:])
    cost = np.sum((images - images.mean(axis=0) - X[5000:] + 1000) ** 2, axis=1).mean()
    assert cost < 1.1 * skot.metrics.wasserstein_distance(X[5000:] - 1000, images - images.mean(axis=0)) ** 2


def test_principal_axes_recover_an_isometry_into_another_space():
    X = RNG.exponential([1, 3], size=(200, 2))
    Y = X @ ortho_group.rvs(4, random_state=0)[:2] + 7
    mapping = GaussianGromovMapping().fit(X, X_target=RNG.permutation(Y))
    assert_allclose(mapping.transform(X), Y)
    assert_allclose(mapping.inverse_transform(Y), X, atol=1e-9)


def test_each_source_domain_gets_its_own_map():
    (X, y), (Z, z) = (make_blobs(120, centers=[[0, 0], [6, 0], [0, 6]], random_state=seed) for seed in (0, 1))
    groups = np.array(["a", "b"])[np.arange(120) % 2]
    X = pd.DataFrame(np.where(groups[:, None] == "a", X + 50, 3 * X - 50), columns=["u", "v"])
    Z = pd.DataFrame(Z, columns=["u", "v"])
    adapter = DomainAdapter(GaussianMapping())
    moved = adapter.fit_transform(X, y, X_target=Z, groups=groups)
    assert_allclose(moved[1::2], GaussianMapping().fit_transform(X[1::2], X_target=Z))
    assert_array_equal(adapter.transform_source(X + 0.01), adapter.transform_source(X + 0.01, groups))
    with pytest.raises(ValueError, match=r"groups has \['c'\]"):
        adapter.transform_source(X[:1], ["c"])
    pipeline = skot.make_adaptation_pipeline(adapter.set_output(transform="pandas"), SVC()).fit(
        X, y, X_target=Z, groups=groups
    )
    assert min(pipeline.score(Z, z), transported_source_score(pipeline, X, y)) > 0.95
    assert skot.metrics.consistency_score(pipeline, X[::2], y[::2]) > 0.9


@pytest.mark.parametrize("is_asked", [False, True])
def test_a_searchs_groups_reach_the_adapter_only_on_request(is_asked):
    X, y = make_blobs(60, random_state=0)
    groups, pipeline = np.arange(60) % 3, skot.make_adaptation_pipeline(DomainAdapter(), SVC())
    assert len(pipeline.fit(X, y, X_target=X[:50], groups=groups)[0].mappings_) == 3
    with config_context(enable_metadata_routing=True):
        if is_asked:
            pipeline[0].set_fit_request(groups=True)
        search = GridSearchCV(pipeline, {}, scoring=transported_source_score, cv=GroupKFold(3))
        search.fit(X, y, X_target=X[:50], groups=groups)
    assert len(search.best_estimator_[0].mappings_) == (3 if is_asked else 1)
