"""Every fit that iterates reports on request, and is silent otherwise."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.callback import ProgressBar
from sklearn.utils.validation import has_fit_parameter

import skot
from tests.estimators import ESTIMATORS, OVER_COLLECTIONS

X, Y = np.random.default_rng(0).normal(size=(2, 40, 2))
CLOSED_FORMS = skot.GaussianMapping | skot.GaussianGromovMapping
ITERATING = [one for one in ESTIMATORS if one not in OVER_COLLECTIONS and not isinstance(one, CLOSED_FORMS)]


def fit(estimator):
    given = {"X_target": Y} if has_fit_parameter(estimator, "X_target") else {}
    if isinstance(estimator, skot.BarycenterAligner):
        given["groups"] = np.arange(40) % 2
    labels = 1.0 * (X[:, 0] > 0)
    if isinstance(estimator, skot.HistogramPropagation):
        labels[0] = np.nan
    return estimator.fit(X, labels, **given)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("estimator", [*ITERATING, skot.BarycentricMappingCV(cv=2, n_jobs=2)], ids=repr)
def test_progress(estimator, capsys):
    fit(clone(estimator))
    assert capsys.readouterr() == ("", "")
    fit(clone(estimator).set_params(verbose=True))
    lines = capsys.readouterr().out.splitlines()
    assert 0 < len(lines) < 20
    assert all(line.startswith(f"[{type(estimator).__name__}]") for line in lines)
    fit(clone(estimator).set_callbacks(ProgressBar()))
    assert "100%" in capsys.readouterr().out
