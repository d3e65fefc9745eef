"""The contract that every mapping between domains keeps."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

from skot import JointMapping
from skot.estimators.mappings.across_spaces import AcrossSpaces
from tests.estimators import MAPPINGS
from tests.problems import awkward

each_estimator = pytest.mark.parametrize("estimator", MAPPINGS, ids=repr)
WITHIN_ONE_SPACE = [one for one in MAPPINGS if not isinstance(one, AcrossSpaces)]
X, Y, A, B = awkward(0, 40, 30)


def moved(estimator, X=X, X_target=Y, **params):
    return clone(estimator).fit_transform(X, X_target=X_target, **params)


@each_estimator
def test_sparse_input(estimator):
    assert_allclose(moved(estimator, sparse.csr_array(X), sparse.csc_matrix(Y)), moved(estimator))


@each_estimator
def test_float32(estimator):
    rounded = np.float32(X), np.float32(Y)
    images = moved(estimator, *rounded)
    assert images.dtype == np.float32
    assert_allclose(images, moved(estimator, *map(np.float64, rounded)), atol=0.02)


@pytest.mark.parametrize("estimator", WITHIN_ONE_SPACE, ids=repr)
def test_target_columns_are_the_sources_and_are_aligned_by_name(estimator):
    with pytest.raises(ValueError, match="X_target has 2 features"):
        moved(estimator, X, Y[:, :2])
    source, target = (pd.DataFrame(rows, columns=list("abc")) for rows in (X, Y))
    assert_allclose(moved(estimator, source, target[list("cab")]), moved(estimator))
    with pytest.raises(ValueError, match=r"X_target must have.*missing: \['b'\]"):
        moved(estimator, source, target[list("ca")])


@each_estimator
def test_target_weights_act_as_repeats(estimator):
    if isinstance(estimator, JointMapping):  # Its descent magnifies the errors of its inner solves.
        estimator = JointMapping(tol=1e-10, outer_tol=1e-6)
    counts = np.arange(len(Y)) % 3
    assert_allclose(
        moved(estimator, target_weight=counts), moved(estimator, X, Y.repeat(counts, axis=0)), atol=1e-4
    )


@each_estimator
def test_a_fit_keeps_its_own_data_and_pickles(estimator):
    source, target = X.copy(), Y.copy()
    fitted = clone(estimator).fit(source, X_target=target, sample_weight=A, target_weight=B)
    assert_array_equal(np.r_[source, target], np.r_[X, Y])
    mapping = getattr(fitted, "mapping_", fitted)
    expected = mapping.transform(X), mapping.inverse_transform(Y), mapping.score(X)
    source[:], target[:] = 0, 0
    for copy in (mapping, pickle.loads(pickle.dumps(mapping))):
        for found, wanted in zip(
            (copy.transform(X), copy.inverse_transform(Y), copy.score(X)), expected, strict=True
        ):
            assert_array_equal(found, wanted)


@each_estimator
def test_without_a_target_it_warns_and_is_the_identity(estimator):
    refitted = clone(estimator).fit(X, X_target=Y)
    with pytest.warns(UserWarning, match="no X_target"):
        assert_array_equal(refitted.fit_transform(X), X)


@each_estimator
@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"y": Y}, r"fit\(X_source, X_target=X_target\)"),
        ({"y": X + 1}, r"fit\(X_source, X_target=X_target\)"),
        ({"X_target": Y * np.nan}, "X_target contains NaN"),
        ({"X_target": Y[:0]}, "X_target is not valid.*0 sample"),
        ({"X_target": Y, "target_weight": A}, r"target_weight has shape \(40,\)"),
        ({"X_target": Y, "sample_weight": -A}, "sample_weight has a negative"),
        ({"X_target": Y, "y_target": [0]}, "y_target has shape"),
        ({"target_weight": B}, "X_target, which was not given"),
    ],
)
def test_bad_input(estimator, params, message):
    with pytest.raises(ValueError, match=message):
        clone(estimator).fit(X, **params)
