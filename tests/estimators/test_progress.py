"""Every fit that iterates reports on request, and is silent otherwise."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.callback import ProgressBar
from sklearn.utils.validation import has_fit_parameter

import skot
from tests.estimators import ESTIMATORS, OVER_COLLECTIONS
from tests.problems import clouds

X, Y = np.random.default_rng(0).normal(size=(2, 40, 2))
CLOUDS = clouds(0, 12)
CLOSED_FORMS = skot.GaussianMapping | skot.GaussianGromovMapping
ITERATING = [one for one in ESTIMATORS if not isinstance(one, CLOSED_FORMS)]


def fit(estimator):
    given = {"X_target": Y} if has_fit_parameter(estimator, "X_target") else {}
    if isinstance(estimator, skot.BarycenterAligner):
        given["groups"] = np.arange(40) % 2
    labels = 1.0 * (X[:, 0] > 0)
    if isinstance(estimator, skot.HistogramPropagation):
        labels[0] = np.nan
    if isinstance(estimator, tuple(map(type, OVER_COLLECTIONS))) and hasattr(estimator, "transform"):
        return estimator.fit_transform(CLOUDS, labels[: len(CLOUDS)])
    return estimator.fit(np.abs(X), labels, **given)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "estimator",
    [*ITERATING, skot.BarycentricMappingCV(cv=2, n_jobs=2), skot.BalancedKMeans(n_init=2, n_jobs=2)],
    ids=repr,
)
def test_progress(estimator, capsys):
    fit(clone(estimator))
    assert capsys.readouterr() == ("", "")
    fit(clone(estimator).set_params(verbose=True))
    lines = capsys.readouterr().out.splitlines()
    assert 0 < len(lines) < 20
    assert all(line.startswith(f"[{type(estimator).__name__}]") for line in lines)
    fit(clone(estimator).set_callbacks(ProgressBar()))
    assert "100%" in capsys.readouterr().out


def test_a_watched_matrix_is_made_in_several_steps(capsys):
    watched = skot.metrics.pairwise_distances(CLOUDS, verbose=True)
    assert int(capsys.readouterr().out.split("tiles of pairs: ")[-1].split()[0]) > 10
    assert np.array_equal(watched, skot.metrics.pairwise_distances(CLOUDS))


def test_threads_share_a_fitted_estimator_with_a_bar():
    model = skot.WassersteinDistances().set_callbacks(ProgressBar()).fit(CLOUDS)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(model.transform, 8 * [CLOUDS], timeout=300))
    assert np.array_equal(found, 8 * [model.transform(CLOUDS)])
