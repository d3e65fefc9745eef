"""A fitted estimator's methods on Dask collections: the same call on each chunk, when it is computed."""

import inspect
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import wraps
from itertools import pairwise
from typing import Any, TypeVar, cast
from uuid import uuid4

import numpy as np
from sklearn import config_context, get_config
from sklearn.utils.validation import check_is_fitted

from skot._warnings import collecting
from skot.backends.threads import serial_blas, single_threaded
from skot.estimators.common.checks import check_labels
from skot.estimators.common.dask_rows import DaskRows, is_dask

_Method = TypeVar("_Method", bound=Callable[..., Any])
_Class = TypeVar("_Class", bound=type)


def lazy_on_dask(method: _Method) -> _Method:
    """For a method whose answer for a row depends on that row alone."""

    @wraps(method)
    def call(estimator: Any, X: Any, *arguments: Any, **named: Any) -> Any:
        if is_dask(X):
            return lazy_call(estimator, method.__name__, X, arguments, named)
        return method(estimator, X, *arguments, **named)

    return cast(_Method, call)


def transforms_dask_lazily(cls: _Class) -> _Class:
    """Go around the wrappers of `set_output`, which would compute the result. Each chunk still meets them."""
    transformer: Any = cls
    in_container = transformer.fit_transform
    bare = inspect.unwrap(in_container)

    @wraps(in_container)
    def fit_transform(estimator: Any, X: Any, *arguments: Any, **named: Any) -> Any:
        return (bare if is_dask(X) else in_container)(estimator, X, *arguments, **named)

    transformer.fit_transform = fit_transform
    transformer.transform = lazy_on_dask(transformer.transform)
    return cls


@dataclass
class _Call:
    estimator: Any
    method: str
    arguments: tuple[Any, ...]
    named: dict[str, Any]
    config: dict[str, Any]  # scikit-learn's, which other threads would not see

    def on(self, rows: Any, **aligned: Any) -> Any:
        with config_context(**self.config):
            return getattr(self.estimator, self.method)(rows, *self.arguments, **self.named, **aligned)


def _on_chunk(call: _Call, no_rows: Any, rows: Any, **aligned: Any) -> Any:
    with single_threaded(), serial_blas():  # Dask runs the chunks side by side.
        return call.on(rows, **aligned) if rows.shape[0] else no_rows


def lazy_call(
    estimator: Any, method: str, X: Any, arguments: tuple[Any, ...], named: dict[str, Any], groups: Any = None
) -> Any:
    """Return a Dask frame if the method gives a pandas one, and else a Dask array. `groups` goes by rows."""
    import dask

    check_is_fitted(estimator)
    rows = DaskRows(X, "X")
    aligned: list[dict[str, Any]] = [{}] * len(rows.chunks)
    first = {}
    if groups is not None:
        groups = np.asarray(check_labels(groups, "groups", rows.shape[0]))
        aligned = [{"groups": groups[start:end]} for start, end in pairwise(rows.starts)]
        first = {"groups": groups[:1]}
    # The copy keeps a later fit from changing the result.
    call = _Call(deepcopy(estimator), method, arguments, named, get_config())
    no_rows = _empty_answer(call, rows, first)
    # Each is one key of the graph, to which every chunk's task refers.
    shared = [dask.delayed(one, name=f"skot-{uuid4().hex}", traverse=False) for one in (call, no_rows)]
    task = dask.delayed(_on_chunk, pure=False)
    parts = [task(*shared, chunk, **own) for chunk, own in zip(rows.chunks, aligned, strict=True)]
    return (_as_frame if hasattr(no_rows, "iloc") else _as_array)(parts, no_rows, rows)


def _empty_answer(call: _Call, rows: DaskRows, aligned: dict[str, Any]) -> Any:
    """Learn the columns and dtypes of the answer, if possible without computing anything."""
    try:
        with collecting(from_others=True):
            answer = call.on(rows.stand_in(), **aligned)
    except Exception:  # The estimator may refuse made-up values. Any true fault recurs with real ones.
        answer = None
    if answer is None:
        answer = call.on(rows.first_row(), **aligned)
    if not (isinstance(answer, np.ndarray) or hasattr(answer, "iloc")):
        raise ValueError(
            f"{call.method} gives a {type(answer).__module__}.{type(answer).__name__}, but the chunks of a "
            "Dask collection must be NumPy's or pandas'."
        )
    return answer.iloc[:0] if hasattr(answer, "iloc") else answer[:0]


def _as_frame(parts: list[Any], no_rows: Any, rows: DaskRows) -> Any:
    import dask.dataframe

    source = rows.collection
    # Dask's optimiser may have merged partitions.
    divisions = source.divisions if rows.is_frame and source.npartitions == len(parts) else None
    return dask.dataframe.from_delayed(parts, no_rows, divisions, verify_meta=False)


def _as_array(parts: list[Any], no_rows: Any, rows: DaskRows) -> Any:
    import dask.array

    shapes = [(length, *no_rows.shape[1:]) for length in rows.known_lengths]
    blocks = [dask.array.from_delayed(*pair, meta=no_rows) for pair in zip(parts, shapes, strict=True)]
    return dask.array.concatenate(blocks)
