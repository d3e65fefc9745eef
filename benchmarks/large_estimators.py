"""The adapters on wide rows, and on a million of them."""

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression

import skot
from benchmarks.processes import in_own_process
from benchmarks.timing import seconds, table, timed

_MILLION = 1_000_000
_TEST_ROWS = 10_000
_CATEGORIES = 5  # of a frame's 30 columns


def drifted_classes(n_rows, width, n_classes, is_shifted=True, dtype=np.float64):
    """Return the source and its classes, the target, and other target rows with theirs."""
    rng = np.random.default_rng(0)
    centres = (rng.normal(size=(n_classes, width)) * np.sqrt(8 / width)).astype(dtype)
    offset = 1.5 * rng.normal(size=width)

    def domain(size, has_drifted):
        labels = rng.integers(n_classes, size=size)
        rows = rng.standard_normal((size, width), dtype)
        rows += centres[labels]
        if has_drifted:
            rows *= 1.5
            rows += offset
        return rows, labels

    return *domain(n_rows, False), domain(n_rows, is_shifted)[0], *domain(_TEST_ROWS, is_shifted)


def _as_frame(rows):
    """Make categories of the last columns, and leave gaps in the first."""
    frame = pd.DataFrame(rows[:, :-_CATEGORIES]).add_prefix("number ")
    frame.iloc[::10, 0] = np.nan
    for k, column in enumerate(rows[:, -_CATEGORIES:].T):
        frame[f"category {k}"] = pd.Categorical.from_codes(np.floor(column).astype(int) % 6, list("abcdef"))
    return frame


def _in_fresh_process(function, *arguments):
    result, peak = in_own_process(function, *arguments)
    return result, f"{peak / 1e9:.2f} GB"


def _adapter_run(n_rows, width, n_classes, dtype):
    X, y, Z, test, truth = drifted_classes(n_rows, width, n_classes, dtype=np.dtype(dtype))
    skot.DomainAdapter().fit_transform(X[:300], y[:300], X_target=Z[:300])
    adapter = skot.DomainAdapter()
    fitting = timed(lambda: adapter.fit(X, y, X_target=Z))[0]
    moving, moved = timed(lambda: adapter.transform_source(X))
    models = (LogisticRegression(max_iter=1000).fit(rows[:5000], y[:5000]) for rows in (X, moved))
    return fitting, moving, *(model.score(test, truth) for model in models)


def wide_adapter(folder):
    """## The default adapter at any size

    `DomainAdapter()` on ten Gaussian classes, whose target is translated and rescaled. Each domain has so
    many rows. The accuracy is that of a logistic regression, trained on up to 5,000 source rows and scored on
    the target. Memory is the peak of the whole process, with its data.
    """
    problems = [(n, 768, "float32") for n in (2000, 5000, 20_000, 80_000)] + [(_MILLION, 30, "float64")]
    rows = []
    for n_rows, width, dtype in problems:
        (fitting, moving, before, after), peak = _in_fresh_process(_adapter_run, n_rows, width, 10, dtype)
        times = seconds(fitting), seconds(moving)
        rows.append([f"{n_rows:,}", f"{width}, {dtype}", *times, peak, f"{before:.1%}", f"{after:.1%}"])
    return table(["Rows", "Features", "`fit`", "`transform_source`", "Memory", "Unadapted", "Adapted"], rows)


def _million_rows(is_frame, is_shifted):
    X, y, Z, test, truth = drifted_classes(_MILLION, 30, 2, is_shifted)
    if is_frame:
        X = _as_frame(X)
        Z = _as_frame(Z)
        test = _as_frame(test)
    return X, y, Z, test, truth


def _boosting_run(is_regression, is_frame, is_shifted):
    X, y, Z, test, truth = _million_rows(is_frame, is_shifted)
    plain = HistGradientBoostingClassifier(random_state=0)
    model = skot.AdaptedClassifier(clone(plain))
    if is_regression:
        rng = np.random.default_rng(0)
        y, truth = (labels + 0.1 * rng.normal(size=len(labels)) for labels in (y, truth))
        plain = HistGradientBoostingRegressor(random_state=0)
        model = skot.AdaptedRegressor(clone(plain))
    times = timed(lambda: plain.fit(X, y))[0], timed(lambda: model.fit(X, y, X_target=Z))[0]
    return *times, plain.score(test, truth), model.score(test, truth), model.strategy_


def _report_run():
    X, y, Z, *_ = _million_rows(True, True)
    elapsed, report = timed(lambda: skot.metrics.shift_report(X, Z, y))
    assert report.pvalue < 0.01
    return elapsed


def million_rows(folder):
    """## Adapting a million rows

    The adapted estimators around default gradient boosting, with a million rows of 30 features in each
    domain. The rows are two Gaussian classes, and a regression's response is the class plus noise. A shift
    translates and rescales the target. A frame has five categories, and gaps in one column. Scores are
    accuracy or R² on other target rows. Memory is the peak of the whole process, with its data.
    """
    problems = {
        "Classes": (False, False, True),
        "Classes, no shift": (False, False, False),
        "Classes, a frame": (False, True, True),
        "Regression": (True, False, True),
    }
    rows = []
    for name, problem in problems.items():
        (plain, adapted, before, after, strategy), peak = _in_fresh_process(_boosting_run, *problem)
        times = seconds(plain), seconds(adapted), f"**{adapted / plain:.1f}**"
        rows.append([name, *times, peak, f"`{strategy}`", f"{before:.3f}", f"{after:.3f}"])
    header = [
        "Problem",
        "Unadapted fit",
        "Adapted fit",
        "Ratio",
        "Memory",
        "Strategy",
        "Score before",
        "After",
    ]
    elapsed, peak = _in_fresh_process(_report_run)
    return f"{table(header, rows)}\n\n`shift_report` on those frames takes {seconds(elapsed)} and {peak}."
