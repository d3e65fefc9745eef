from typing import Any

import numpy as np

from skot._arrays import to_host
from skot._typing import Array, ArrayLike
from skot._validation import check_number, check_optional_count, generator
from skot.geometry.within_classes import UNLABELLED
from skot.metrics.shift.columns import holm_corrected
from skot.metrics.shift.comparison import Comparison, compare
from skot.metrics.shift.diagnosis import Side, diagnose
from skot.metrics.shift.joint import joint_pvalue
from skot.metrics.shift.labelling import label_target
from skot.metrics.shift.result import ShiftReport
from skot.metrics.shift.samples import classes_or_bins

_NOISE_SPLITS = 20  # random splits that show what each column costs with no shift
# A column that passes its own test has a share only if its cost is so many deviations above the noise.
_CLEAR = 4.0
_NEIGHBOURS = 3
# A row is new if it lies further from the source than this share of the source's own rows.
_USUAL = 0.99
_LEAST_ROWS = 2


def shift_report(
    X: ArrayLike,
    X_target: ArrayLike,
    y: ArrayLike = None,
    *,
    alpha: float = 0.05,
    categorical_features: Any = "auto",
    max_samples: int | None = 2000,
    random_state: Any = 0,
) -> ShiftReport:
    """Tell whether the target differs from the source, by how much, in which columns, and in which rows.

    It sees a shift in the joint distribution that leaves every column as it was, and does not depend on the
    columns' units. Rows are taken to be independent.

    Parameters
    ----------
    X : {array-like, data frame, sparse matrix} of shape (n_samples, n_features), or list of str
        Source rows, with any of numbers, categories, dates and missing values.
    X_target : like X, with n_targets rows
        A data frame's columns are aligned by name.
    y : array-like of shape (n_samples,), default=None
        The source's classes or responses. With them the report says what the adapted estimators would make of
        the shift, and with classes it estimates their shares in the target.
    alpha : float, default=0.05
        The level below which a p-value counts as a shift.
    categorical_features : "auto", "from_dtype", None, or array-like of bool, int or str, default="auto"
        The columns of numbers that are only names, as in `DomainAdapter`.
    max_samples : int or None, default=2000
        So many rows of each domain are compared jointly; memory grows with its square. Single columns are
        tested on up to 100,000, and every target row gets a score.
    random_state : int, RandomState or None, default=0
        Draws those rows, and the permutations.

    Returns
    -------
    ShiftReport

    See Also
    --------
    two_sample_test : A test by one distance of your choice, in the columns' own units.
    skot.plot.ShiftDisplay : Draws the columns' shares.

    Examples
    --------
    >>> import numpy as np
    >>> from skot.metrics import shift_report
    >>> X, X_target = np.random.default_rng(0).normal([50_000, 0.05], [15_000, 0.01], (2, 300, 2))
    >>> report = shift_report(X, X_target + [0, 0.05])
    >>> report.pvalue < 0.01, report.shifted_features
    (True, ['x1'])
    """
    alpha = check_number(alpha, "alpha", positive=True, at_most=1)
    rng = generator(random_state)
    limit = check_optional_count(max_samples, "max_samples")
    comparison = compare(X, X_target, categorical_features, limit, rng)
    n_source = len(comparison.source_sample)
    sample_sizes = n_source, len(comparison.points) - n_source
    if min(sample_sizes) < _LEAST_ROWS:
        raise ValueError(f"A report needs {_LEAST_ROWS} rows of each domain; got {sample_sizes}.")
    feature_pvalues = holm_corrected(comparison.pvalues)
    pvalue = min(2 * feature_pvalues.min(), 2 * joint_pvalue(comparison.points, n_source, rng), 1.0)

    in_source = np.arange(len(comparison.points)) < n_source
    splits = [in_source, *(rng.permutation(in_source) for _ in range(_NOISE_SPLITS))]
    costs = np.array([comparison.column_costs(split) for split in splits])
    shares = np.zeros(costs.shape[1])
    if pvalue <= alpha:
        shares = _shares(comparison, splits, costs, feature_pvalues <= alpha)
    own_costs, row_costs = comparison.row_costs(min(_NEIGHBOURS, n_source - 1))
    return ShiftReport(
        pvalue=float(pvalue),
        alpha=alpha,
        distance=float(np.sqrt(costs[0].sum()).round(12)),
        noise=float(np.sqrt(costs[1:].sum(axis=1).mean())),
        feature_names=np.fromiter(comparison.names, object),
        feature_pvalues=feature_pvalues,
        feature_shares=shares,
        row_scores=np.sqrt(row_costs),
        row_threshold=float(np.sqrt(np.quantile(own_costs, _USUAL, method="higher")) + 1e-6),
        sizes=comparison.sizes,
        sample_sizes=sample_sizes,
        tested_sizes=comparison.tested_sizes,
        **({} if y is None else _explained(comparison, y, pvalue <= alpha, rng)),
    )


def _shares(comparison: Comparison, splits: list[Array], costs: Array, has_shifted: Array) -> Array:
    """Split the cost beyond noise. The first split is the observed one, and the others are random."""
    excess, is_clear = _excess(costs)
    if comparison.curved_costs is None:  # Among so many columns, chance makes many look clear.
        parts = excess * has_shifted
    else:
        curved, is_curved = _excess(np.array([comparison.curved_costs(split) for split in splits]))
        parts = np.where(has_shifted | is_clear, excess, curved * is_curved)
    parts = next(one for one in (parts, 1.0 * has_shifted, excess, np.ones(len(excess))) if one.any())
    return parts / parts.sum()


def _excess(costs: Array) -> tuple[Array, Array]:
    excess = np.maximum(costs[0] - costs[1:].mean(axis=0), 0)
    return excess, excess > _CLEAR * costs[1:].std(axis=0) + 1e-12


def _explained(
    comparison: Comparison, y: ArrayLike, is_shifted: bool, rng: np.random.Generator
) -> dict[str, Any]:
    """Make the adapted estimators' diagnosis."""
    labels = np.asarray(to_host(y)) if hasattr(y, "shape") else np.array(y, dtype=object)
    if labels.shape[:1] != comparison.sizes[:1]:
        raise ValueError(f"y has shape {labels.shape}, but X has {comparison.sizes[0]} rows.")
    codes, is_regression = classes_or_bins(labels)
    if codes is None or (codes[comparison.source_sample] == UNLABELLED).all():
        raise ValueError("y must hold numbers, or at least two classes that mostly repeat.")
    source, target = np.split(comparison.coordinates(), [len(comparison.source_sample)])
    classes = codes[comparison.source_sample]
    before = np.bincount(codes[codes != UNLABELLED]) / np.sum(codes != UNLABELLED)
    after = before
    drift = 0.0
    if is_shifted:
        labelled = Side(source, 1.0 * (classes != UNLABELLED), np.maximum(classes, 0))
        sides = labelled, Side(target, np.ones(len(target)), np.full(len(target), UNLABELLED))
        found = diagnose(*sides, None, rng, is_regression=is_regression, use_units=False, is_shifted=True)
        shares = found.shares if is_regression else found.target.weights @ label_target(found)
        after = np.bincount(found.present, shares, len(before))
        drift = found.drift
    fields: dict[str, Any] = {"drift": float(drift), "share_change": float(np.abs(after - before).sum() / 2)}
    if is_regression:
        return fields
    names = labels.ravel()[codes != UNLABELLED][np.unique(codes[codes != UNLABELLED], return_index=True)[1]]
    order = np.argsort(names)
    fields["classes"] = np.array(names[order].tolist())
    return fields | {"source_proportions": before[order], "target_proportions": after[order]}
