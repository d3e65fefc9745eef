"""Adaptation where classes are rare, features are noise, or a domain lacks something."""

import numpy as np
import pytest
from sklearn.datasets import make_blobs, make_circles
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

import skot

X, y = make_blobs(210, centers=[[0, 0], [6, 0], [0, 6]], random_state=0)
S, y_S, T, y_T = X[:120], y[:120], X[120:], y[120:]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:.*has shrunk")
def test_selection_with_a_rare_class(seed):
    (A, a), (B, b) = (make_blobs([190, 10], centers=[[0, 0], [5, 0]], random_state=seed + k) for k in (0, 10))
    adapter = skot.DomainAdapter(skot.BarycentricMappingCV(class_reg="auto"))
    model = skot.make_adaptation_pipeline(adapter, KNeighborsClassifier(1)).fit(A, a, X_target=B + 5)
    assert model.score(B + 5, b) > 0.96


def test_proportions_among_noisy_features():
    A, B = np.random.default_rng(0).normal(size=(2, 600, 30))
    labels = np.arange(600) % 2
    A[:, 0] += 2 * labels
    B[:60, 0] += 2
    assert skot.LabelShiftClassifier().fit(A, labels, X_target=B).target_proportions_[1] == pytest.approx(
        0.1, abs=0.06
    )


def test_proportions_of_classes_that_no_line_parts():
    (A, a), (B, _) = (
        make_circles(sizes, noise=0.05, factor=0.5, random_state=0) for sizes in (300, (240, 60))
    )
    assert skot.LabelShiftClassifier().fit(A, a, X_target=B).target_proportions_[1] == pytest.approx(
        0.2, abs=0.03
    )


@pytest.mark.parametrize("classes", [[1], [1, 2]])
def test_a_wrapped_estimator_keeps_classes_that_the_target_lacks(classes):
    model = skot.LabelShiftClassifier(make_pipeline(LogisticRegression()))
    assert model.fit(S, y_S, X_target=T[np.isin(y_T, classes)]).decision_function(T).shape == (90, 3)
    rare = np.append(3, y_S[1:])
    assert skot.JDOTClassifier(SVC()).fit(S, rare, X_target=T[:20]).decision_function(T).shape == (90, 4)


def test_domains_that_lack_a_class_or_any_weight():
    groups = np.where(y_S == 0, 0, np.arange(120) % 2)
    known = np.where(np.arange(90) < 20, y_T, None)
    adapter = skot.DomainAdapter().fit(S, y_S, X_target=T, y_target=known, groups=groups)
    assert (adapter.mappings_[0].propagate_labels(y_S[groups == 0])[:20] == y_T[:20]).all()
    assert np.isfinite(adapter.fit_transform(S, X_target=T, groups=groups, sample_weight=groups)).all()


def test_an_outlier_drags_few_rows_along():
    A, B = np.random.default_rng(0).normal(size=(2, 500, 2))
    B[0] = 1000
    assert np.abs(skot.SlicedMapping().fit_transform(A, X_target=B)).max() < 6


def test_what_a_predictor_cannot_do():
    with pytest.raises(ValueError, match="consistency_score"):
        skot.metrics.transported_source_score(skot.JDOTClassifier().fit(S, y_S, X_target=T), S, y_S)
    with pytest.raises(ValueError, match="unlabelled rows"):
        skot.JDOTClassifier().fit(S[:3], ["a", None, "b"], X_target=T)
