"""The contract that every estimator over collections keeps."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.callback import ProgressBar

from skot import GromovWassersteinBarycenter, Measure
from tests.estimators import OVER_COLLECTIONS
from tests.problems import clouds, dense, histograms

pytestmark = pytest.mark.parametrize("estimator", OVER_COLLECTIONS, ids=repr)
ROWS, BINS = histograms(0, n=12)
LABELS = np.arange(12) % 2


def output(fitted, X):
    return dense(fitted.transform(X) if hasattr(fitted, "transform") else fitted.decision_function(X))


def test_sparse_rows_and_their_scale_make_no_difference(estimator):
    estimator = clone(estimator).set_params(support=BINS)
    expected = output(estimator.fit(ROWS, LABELS), ROWS)
    scaled = sparse.csr_array(ROWS * 2.0 ** np.arange(12)[:, None])
    assert_allclose(output(estimator.fit(scaled, LABELS), scaled), expected, atol=1e-7)


def test_clouds_are_kept_apart_from_the_users_arrays_and_pickle(estimator):
    samples = clouds(0, n=12)
    fitted = clone(estimator).fit(samples, LABELS)
    expected = output(fitted, clouds(1, n=3))
    for given, original in zip(samples, clouds(0, n=12), strict=True):
        assert_array_equal(given, original)
        given[:] = 0
    assert np.isfinite(expected).all()
    assert_array_equal(output(pickle.loads(pickle.dumps(fitted)), clouds(1, n=3)), expected)


def test_workers_make_no_difference(estimator):
    samples = clouds(0, n=12)
    serial, parallel = (
        output(clone(estimator).set_params(n_jobs=n).fit(samples, LABELS), samples) for n in (1, 2)
    )
    assert_allclose(parallel, serial, atol=1e-7)


def test_float32_clouds(estimator):
    samples = [np.float32(cloud) for cloud in clouds(0, n=12)]
    assert output(clone(estimator).fit(samples, LABELS), samples).dtype == np.float32


def test_a_refit_forgets_the_other_kind_of_collection(estimator):
    fitted = clone(estimator).fit(ROWS, LABELS).fit(clouds(0, n=12), LABELS)
    assert not hasattr(fitted, "n_features_in_")
    if not isinstance(estimator, GromovWassersteinBarycenter):
        with pytest.raises(ValueError, match="Sample 1 of X has dimension 3"):
            output(fitted, [np.ones((2, 2)), np.ones((2, 3))])
    with pytest.raises(ValueError, match=r"Sample 0 of X\.weights has a negative"):
        output(fitted, [Measure(np.ones((2, 2)), [2, -1])])


def test_progress(estimator, capsys):
    output(clone(estimator).fit(ROWS, LABELS), ROWS)
    assert not capsys.readouterr().out
    output(clone(estimator).set_params(verbose=True).fit(ROWS, LABELS), ROWS)
    assert f"[{type(estimator).__name__}]" in capsys.readouterr().out
    output(clone(estimator).set_callbacks(ProgressBar()).fit(ROWS, LABELS), ROWS)
    assert "100%" in capsys.readouterr().out
