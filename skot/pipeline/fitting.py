"""Fitting composites step by step, so that the target takes the same way as the source."""

import time
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, clone
from sklearn.callback import with_callbacks
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_memory

from skot._frames import align_columns, as_frame, column_names, is_frame, listed, take_columns
from skot._typing import ArrayLike
from skot.estimators.adaptation.adapter import DomainAdapter
from skot.estimators.common.composition import branch_columns, column_positions
from skot.pipeline.delivery import Deliveries, Delivery, is_idle, parts_of, within


@with_callbacks
def fit_pipeline(pipeline: Pipeline, method: str, X: ArrayLike, y: ArrayLike, deliveries: Deliveries) -> Any:
    """Fit the steps in place, and return what the last one's `method` does."""
    pipeline.steps = steps = list(pipeline.steps)
    memory = check_memory(pipeline.memory)
    cached = memory.cache(_fit_in_context, ignore=["context"])
    context = pipeline._init_callback_context(method.replace("_", "-"), max_subtasks=len(steps))
    context.call_on_fit_task_begin(estimator=pipeline, X=X, y=y)
    for position, (name, step) in enumerate(steps):
        is_last = position == len(steps) - 1
        started = time.monotonic()
        task = context.subcontext(task_name=name).call_on_fit_task_begin(estimator=pipeline, X=X, y=y)
        own = within(deliveries, name)
        later = steps[position + 1 :]
        if is_last and not is_idle(step):
            X = _fit_in_context(step, method, X, y, own, None, task)[0]
        elif not is_idle(step):
            step = step if getattr(memory, "location", "") is None else clone(step)
            reader = clone(Pipeline(later)) if isinstance(step, DomainAdapter) else None
            deliveries = _aligned({path: one for path, one in deliveries.items() if path[0] != name}, X)
            X, step = cached(step, "fit_transform", X, y, own, reader, task)
            steps[position] = name, step
            deliveries = _carried(deliveries, pipeline, name, step, own.get((), Delivery()).for_transform)
        task.call_on_fit_task_end(estimator=pipeline, y=y)
        if pipeline.verbose:
            took = time.monotonic() - started
            print(f"[Pipeline] (step {position + 1} of {len(steps)}) Processing {name}, total={took:6.1f}s")
    context.call_on_fit_task_end(estimator=pipeline, y=y)
    return X


def _fit_in_context(
    step: Any, method: str, X: ArrayLike, y: ArrayLike, deliveries: Deliveries, reader: Any, context: Any
) -> tuple[Any, Any]:
    """`reader` is what follows an adapter. It may need column names, or take some columns as categories."""
    with context.propagate_callback_context(step):
        if reader is None:
            return _fit_step(step, method, X, y, deliveries), step
        with step._followed_by(reader):
            return _fit_step(step, method, X, y, deliveries), step


def _fit_step(step: Any, method: str, X: ArrayLike, y: ArrayLike, deliveries: Deliveries) -> Any:
    if deliveries and parts_of(step):
        return (fit_pipeline if isinstance(step, Pipeline) else _fit_branches)(step, method, X, y, deliveries)
    delivery = deliveries.get((), Delivery())
    routes = delivery.needs_routing or get_config()["enable_metadata_routing"]
    with config_context(enable_metadata_routing=routes):
        if method == "fit_transform" and not hasattr(step, method):
            return step.fit(X, y, **delivery.for_fit).transform(X, **delivery.for_transform)
        return getattr(step, method)(X, y, **(delivery.for_transform | delivery.for_fit))


def _aligned(deliveries: Deliveries, X: ArrayLike) -> Deliveries:
    """Order the target's columns like the source's. If they are others, the step decides whether it minds."""
    names = column_names(X)

    def align(rows: Any) -> Any:
        has_same_names = set(column_names(rows) or ()) == set(names or ())
        return align_columns(rows, names, "X_target") if has_same_names else rows

    return _changed(deliveries, {"X_target"}, align)


def _carried(
    deliveries: Deliveries, pipeline: Pipeline, name: str, step: Any, params: dict[str, Any]
) -> Deliveries:
    def transform(rows: Any) -> Any:
        if isinstance(rows, tuple):
            return tuple(map(transform, rows))
        try:
            return step.transform(rows, **params)
        except ValueError as error:
            raise ValueError(f"X_target cannot pass through the step {name!r}: {error}") from error

    return _changed(deliveries, {"X_target", *(pipeline.transform_input or ())}, transform)


def _changed(deliveries: Deliveries, names: set[str], change: Any) -> Deliveries:
    """Change the arguments of these names, each once however many steps await it."""
    results: dict[int, Any] = {}

    def once(value: Any) -> Any:
        if id(value) not in results:
            results[id(value)] = change(value)
        return results[id(value)]

    return {path: delivery.changed(names, once) for path, delivery in deliveries.items()}


def _fit_branches(step: Any, method: str, X: ArrayLike, y: ArrayLike, deliveries: Deliveries) -> Any:
    """Fit a `ColumnTransformer` or a `FeatureUnion`, whose branches hold their arguments meanwhile."""
    twin = copy(step)
    deliveries = _aligned(deliveries, X)
    if isinstance(step, ColumnTransformer):
        columns = branch_columns(step, X)

        def held(name: str, branch: Any) -> Any:
            select = partial(_selected, columns=columns.get(name, []), X=X)
            own = _changed(within(deliveries, name), {"X_target"}, select)
            return _Holder(branch, own) if own else branch

        twin.transformers = [(name, held(name, branch), own) for name, branch, own in step.transformers]
        twin.remainder = held("remainder", step.remainder)
        output = twin.fit_transform(X, y)
        twin.transformers_ = [(name, _released(branch), own) for name, branch, own in twin.transformers_]
        twin.transformers, twin.remainder = step.transformers, step.remainder
    else:
        twin.transformer_list = [
            (name, _Holder(branch, own) if (own := within(deliveries, name)) else branch)
            for name, branch in step.transformer_list
        ]
        output = twin.fit_transform(X, y)
        twin.transformer_list = [(name, _released(branch)) for name, branch in twin.transformer_list]
    # Other attributes may repeat the remainder, and no holder may keep the target alive.
    for name, value in vars(twin).items():
        setattr(step, name, tuple(map(_released, value)) if type(value) is tuple else value)
    return step if method == "fit" else output


def _selected(rows: Any, columns: Any, X: ArrayLike) -> Any:
    """Take a branch's columns from the target: by the source's names, where both have names."""
    names, own = column_names(X), column_names(rows)
    positions = column_positions(columns, X).tolist()
    if names is not None and own is not None:
        if absent := {names[position] for position in positions} - set(own):
            raise ValueError(f"X_target lacks the columns {listed(absent)}.")
        positions = [own.index(names[position]) for position in positions]
    rows = rows.tocsr() if sparse.issparse(rows) else rows if is_frame(rows) else np.asarray(rows)
    table = take_columns(rows, positions) if is_frame(rows) else rows[:, positions]
    if not np.isscalar(columns):
        return table
    return as_frame(table)[:, 0].to_native() if is_frame(table) else table[:, 0]


class _Holder(BaseEstimator):
    """A branch with its arguments, which survive cloning and the way to a worker."""

    def __init__(self, branch: Any, deliveries: Deliveries) -> None:
        self.branch = branch
        self.deliveries = deliveries

    def __sklearn_clone__(self) -> "_Holder":
        return _Holder(clone(self.branch), self.deliveries)

    def fit_transform(self, X: ArrayLike, y: ArrayLike = None) -> Any:
        return _fit_step(self.branch, "fit_transform", X, y, self.deliveries)

    def __getattr__(self, name: str) -> Any:
        if name not in ("fit", "transform", "get_feature_names_out", "set_output"):
            raise AttributeError(name)
        return getattr(self.branch, name)


def _released(branch: Any) -> Any:
    return branch.branch if isinstance(branch, _Holder) else branch
