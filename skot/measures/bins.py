"""Histograms and supports whose bins have labels, such as the words of a vocabulary."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skot import _frames
from skot._labels import aligned, as_square, is_numbering, positions_of
from skot._validation import as_floats
from skot.measures.collection import Collection


def aligned_support(support: Any, metric: Any, labels: Any) -> Any:
    """Return the support's rows for the bins with these labels. It may know more bins, as word vectors do."""
    if isinstance(metric, str) and metric == "precomputed":
        support, own = as_square(support, "support")
        positions = positions_of(own, labels, "support", "the histograms", allows_more=True)
        return support if positions is None else as_floats(support, "support")[np.ix_(positions, positions)]
    support, own = _without_labels(support)
    positions = positions_of(own, labels, "support", "the histograms", allows_more=True)
    if positions is not None:
        return _frames.take_rows(support, positions)
    return list(support.values()) if isinstance(support, Mapping) else support


def _without_labels(support: Any) -> tuple[Any, Any]:
    """A frame that has no index, as in polars, can label its rows by a column of strings."""
    if _frames.is_frame(support):
        columns = list(_frames.as_frame(support, "support").iter_columns())
        are_words = [column.dtype in (nw.String, nw.Categorical, nw.Enum) for column in columns]
        if sum(are_words) == 1 < len(columns):
            numbers = _frames.take_columns(support, np.flatnonzero(np.logical_not(are_words)).tolist())
            return numbers, columns[are_words.index(True)].to_list()
    return support, _frames.row_labels(support)


def names_of_bins(labels: Any, support: Any) -> list[str] | None:
    """Return the histograms' own names, or else the support's."""
    for names in (labels, _without_labels(support)[1]):
        if names and all(isinstance(name, str) for name in names):
            return names
    return None


def gathered(X: Any, name: str, support: Any, like: Collection | None) -> tuple[Any, Any]:
    """Return a list of dicts, or of series with named entries, as one table; and the labels of any table.

    A sample that does not mention a bin has no mass there.
    """
    is_listed = isinstance(X, list | tuple) and len(X) > 0 and all(map(is_labelled_histogram, X))
    if not is_listed or (like is not None and not like.is_histograms):
        return X, _frames.column_labels(X)
    labels = like.names if like is not None else _without_labels(support)[1]
    if labels is None or is_numbering(labels):
        labels = list(dict.fromkeys(label for sample in X for label in _frames.row_labels(sample) or ()))
        # With no support, series of other labels are clouds on a line, and the labels are their points'.
        lacks_bins = (_frames.is_series(one) and len(one) != len(labels) for one in X)
        if support is None and like is None and any(lacks_bins):
            return X, None
    places = {label: place for place, label in enumerate(labels)}
    rows, columns, masses = [], [], []
    for i, sample in enumerate(X):
        own = _frames.row_labels(sample) or []
        if unknown := set(own) - places.keys():
            raise ValueError(
                f"Sample {i} of {name} has labels that the bins lack: {_frames.listed(unknown)}."
            )
        rows += [i] * len(own)
        columns += [places[label] for label in own]
        masses += as_floats(aligned(sample, None, name, ""), f"Sample {i} of {name}").tolist()
    return sparse.csr_array((masses, (rows, columns)), shape=(len(X), len(labels))), labels


def is_labelled_histogram(sample: Any) -> bool:
    labels = None if _frames.is_frame(sample) else _frames.row_labels(sample)
    return isinstance(sample, Mapping) or bool(labels and all(isinstance(label, str) for label in labels))
