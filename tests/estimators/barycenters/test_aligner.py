import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import config_context
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skot import BarycenterAligner


def batches(seed, sizes=(300, 200, 100)):
    """Return rows whose groups differ by a shift and a scale, their labels, groups, and the unspoilt rows."""
    rng, groups = np.random.default_rng(seed), np.repeat([0, 1, 2], sizes)
    y = np.arange(len(groups)) % 2
    clean = rng.normal(size=(len(y), 2)) + np.c_[4 * y - 2, 0 * y]
    X = 1000 + clean * np.c_[[1, 2, 0.5]][groups] + np.array([[0, 0], [9, 3], [-7, 5]])[groups]
    return X, y, np.array(["a", "b", "c"])[groups], clean


X, Y, GROUPS, _ = batches(0)
NEW, NEW_Y, NEW_GROUPS, NEW_CLEAN = batches(1)


@pytest.mark.parametrize("params", [{}, {"reg": 0}, {"max_samples": 150}, {"n_jobs": 2}], ids=str)
def test_new_rows_go_where_the_closed_form_sends_them(params):
    shares = np.array([3, 2, 1]) / 6
    expected = 1000 + shares @ [1, 2, 0.5] * NEW_CLEAN + shares @ [[0, 0], [9, 3], [-7, 5]]
    fitted = pickle.loads(pickle.dumps(BarycenterAligner(**params).fit(X, groups=GROUPS)))
    moved = fitted.transform(NEW, groups=NEW_GROUPS)
    assert np.sqrt(np.mean((moved - expected) ** 2)) < 0.3
    assert_allclose(moved.std(axis=0), expected.std(axis=0), rtol=0.1)
    assert_allclose(fitted.transform(NEW[-1:], groups=NEW_GROUPS[-1:]), moved[-1:])


def test_pure_shifts_are_removed_exactly_even_far_away():
    rows, far = X[:50], np.array([[1e4, -1e4]])
    fitted = BarycenterAligner(group_weights="equal").fit(
        np.vstack([rows, rows, rows + 6]), groups=[0] * 100 + [1] * 50
    )
    assert_allclose(
        fitted.transform(np.vstack([rows, far]), groups=[0] * 51), np.vstack([rows, far]) + 3, atol=0.01
    )


def test_repair_of_one_score_keeps_ranks_and_hides_the_group():
    rng = np.random.default_rng(0)
    scores, groups = np.r_[rng.exponential(size=3000), rng.normal(size=1000)][:, None], np.arange(4000) < 3000
    repaired = BarycenterAligner().fit_transform(scores, groups=groups)
    assert stats.ks_2samp(repaired[groups, 0], repaired[~groups, 0]).statistic < 0.002
    assert_array_equal(repaired[groups, 0].argsort(), scores[groups, 0].argsort())
    assert_allclose(
        BarycenterAligner(strength=0.5).fit_transform(scores, groups=groups), (scores + repaired) / 2
    )


def test_a_pipeline_with_routed_groups():
    with config_context(enable_metadata_routing=True):
        model = make_pipeline(StandardScaler(), BarycenterAligner(), LogisticRegression()).fit(
            X, Y, groups=GROUPS
        )
        assert np.mean(model.predict(NEW, groups=NEW_GROUPS) == NEW_Y) > 0.95
        with pytest.raises(ValueError, match="transform needs groups"):
            model.predict(NEW)


def test_a_column_of_groups_and_groups_that_fit_did_not_see():
    frame = pd.DataFrame({"u": X[:, 0], "site": GROUPS, "v": X[:, 1]})
    aligner = BarycenterAligner(group_column="site", handle_unknown="align").set_output(transform="pandas")
    moved = aligner.fit_transform(frame)
    assert list(moved.columns) == ["u", "v"]
    assert_allclose(moved, BarycenterAligner().fit_transform(X, groups=GROUPS))
    model = make_pipeline(aligner, StandardScaler(), LogisticRegression())
    assert cross_val_score(model, frame, Y, groups=GROUPS, cv=GroupKFold(3)).min() > 0.9


def test_float32_is_kept():
    assert BarycenterAligner().fit_transform(np.float32(X[::5]), groups=GROUPS[::5]).dtype == np.float32


def test_bad_groups():
    with pytest.warns(UserWarning, match="no groups"):
        assert_array_equal(BarycenterAligner().fit_transform(X), X)
    with pytest.raises(ValueError, match=r"did not see: \['z'\]"):
        BarycenterAligner().fit(X[::9], groups=GROUPS[::9]).transform(X[:1], groups=["z"])
    with pytest.raises(ValueError, match="groups has shape"):
        BarycenterAligner().fit(X, groups=GROUPS[1:])
    with pytest.raises(ValueError, match="missing value in row 1"):
        BarycenterAligner().fit(X[:2], groups=["a", None])
    with pytest.raises(ValueError, match="group_column must be"):
        BarycenterAligner(group_column="site").fit(X)


def test_shifts_of_groups_larger_than_max_samples():
    rows = np.random.default_rng(0).normal(size=(300, 20))
    moved = BarycenterAligner(max_samples=200).fit_transform(
        np.r_[rows, rows + 4], groups=np.repeat([0, 1], 300)
    )
    assert_allclose(moved, np.r_[rows, rows] + 2, atol=0.01)


@pytest.mark.parametrize(("d", "outlier"), [(2, 1000), (50, 0)])
def test_scales_are_matched_despite_an_outlier_or_a_high_dimension(d, outlier):
    groups = np.arange(400) % 2
    rows, new = np.random.default_rng(0).normal(size=(2, 200, d)).repeat(2, axis=1) * (
        1 + 2 * groups[:, None]
    )
    rows[0] = outlier
    moved = BarycenterAligner().fit(rows, groups=groups).transform(new, groups=groups)
    assert stats.iqr(moved[::2]) == pytest.approx(stats.iqr(moved[1::2]), rel=0.15)
    assert np.median(moved[::2]) == pytest.approx(np.median(moved[1::2]), abs=0.4)


@pytest.mark.parametrize(
    "names", [pd.to_datetime(["2020", "2021"]), 2**60 + np.arange(2), ["a", "b"]], ids=str
)
def test_the_column_of_groups_keeps_its_own_type(names):
    frame = pd.DataFrame(np.float32(X[:40]), columns=["u", "v"]).assign(site=list(names) * 20)
    aligner = BarycenterAligner(group_column="site")
    assert aligner.fit_transform(frame).dtype == np.float32
    assert len(aligner.groups_) == 2
    with pytest.raises(ValueError, match="groups were given"):
        aligner.fit(frame, groups=GROUPS[:40])
