import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import rankdata
from sklearn.exceptions import ConvergenceWarning

from skot import soft_quantile, soft_rank, soft_sort


def plain_sinkhorn(values, reg):
    places = np.arange(len(values))
    kernel = np.exp(
        np.outer(values - values.mean(), places - places.mean()) / values.std() / places.std() / reg
    )
    for _ in range(500):
        kernel /= kernel.sum(axis=1, keepdims=True)
        kernel /= kernel.sum(axis=0)
    return values @ kernel, kernel @ places


@pytest.mark.parametrize("n", [2, 9, 650])
def test_they_are_means_under_the_entropic_plan(n):
    values = 1000 + np.random.default_rng(0).exponential(size=n)
    assert_allclose([soft_sort(values, 0.5), soft_rank(values, 0.5)], plain_sinkhorn(values, 0.5), atol=1e-5)


@pytest.mark.parametrize("reg", [0, 1e-5])
def test_little_regularisation_gives_the_hard_answers(reg):
    values = np.random.default_rng(0).integers(12, size=(2, 3, 10))
    assert_allclose(soft_sort(values, reg), np.sort(values), atol=1e-5)
    assert_allclose(soft_rank(values, reg), rankdata(values, axis=-1) - 1, atol=1e-5)
    assert_allclose(soft_quantile(values, 0.3, reg), np.quantile(values, 0.3, axis=-1), atol=1e-5)
    expected = np.moveaxis(np.quantile(values, [0, 0.5, 1], axis=-1), 0, -1)
    assert_allclose(soft_quantile(values, [0, 0.5, 1], reg), expected, atol=1e-5)


@pytest.mark.parametrize("unit", [1e-120, 1, 1e120])
def test_rows_have_no_units_and_no_say_in_each_other(unit):
    values = np.random.default_rng(0).normal(size=(4, 30)) * [[1], [1e3], [0], [1]]
    ordered = soft_sort(unit * values) / unit
    assert_allclose(ordered, [soft_sort(row) for row in values], atol=1e-7)
    assert_allclose(ordered.sum(axis=1), values.sum(axis=1), atol=1e-4)
    assert (np.diff(ordered) >= 0).all()
    assert_allclose(soft_rank(unit * values)[2], 14.5)


def test_shapes_and_dtypes_are_kept():
    assert soft_rank(np.ones((2, 1), np.float32)).dtype == np.float32
    assert soft_sort(np.empty((0, 3))).shape == (0, 3)
    assert soft_quantile([4], 0.5) == 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: soft_sort([1, np.nan]), "NaN"),
        (lambda: soft_sort(3), "last axis"),
        (lambda: soft_rank([]), "last axis"),
        (lambda: soft_rank([1, 2], reg=-1), "reg must be"),
        (lambda: soft_quantile([1, 2], 50), "from 0 to 1"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_run_cut_short_says_so():
    with pytest.warns(ConvergenceWarning):
        soft_sort(np.arange(30) ** 2, max_iter=2)
