"""A pipeline that carries the target rows through its steps."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from sklearn import config_context
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.metaestimators import available_if

from skot._typing import ArrayLike
from skot._validation import align_columns, column_names
from skot.estimators.adaptation.adapter import DomainAdapter, changes_features

__all__ = ["AdaptationPipeline", "make_adaptation_pipeline"]


def _inherits(method: str) -> Callable[[Any], bool]:
    return lambda self: hasattr(super(AdaptationPipeline, self), method)


class AdaptationPipeline(Pipeline):
    """A `Pipeline` that turns metadata routing on while it fits, and only then.

    Build it with `make_adaptation_pipeline`. Its parameters are those of `Pipeline`.
    """

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        if isinstance(index, slice):
            item.transform_input = self.transform_input
        return item

    def fit(self, X: ArrayLike, y: ArrayLike = None, **params: Any) -> Self:
        """Fit the steps. `X_target` reaches the adapter transformed by the steps before it."""
        return self._routed(super().fit, X, y, params)

    @available_if(_inherits("fit_transform"))
    def fit_transform(self, X: ArrayLike, y: ArrayLike = None, **params: Any) -> Any:
        """Fit the steps, and return the last one's output for the moved training rows."""
        return self._routed(super().fit_transform, X, y, params)

    @available_if(_inherits("fit_predict"))
    def fit_predict(self, X: ArrayLike, y: ArrayLike = None, **params: Any) -> Any:
        """Fit the steps, and return the last one's predictions for the moved training rows."""
        return self._routed(super().fit_predict, X, y, params)

    def _routed(self, method: Callable[..., Any], X: ArrayLike, y: ArrayLike, params: dict[str, Any]) -> Any:
        if (target := params.pop("X_target", None)) is not None:
            params["X_target"] = self._checked_target(X, target)
        with config_context(enable_metadata_routing=True), self._delivering_groups(params):
            return method(X, y, **params)

    @contextmanager
    def _delivering_groups(self, params: dict[str, Any]) -> Iterator[None]:
        """No search passes on groups that no step asks for, so such groups are meant for the adapter."""
        is_unasked = "groups" in params and not self.get_metadata_routing().consumes("fit", ["groups"])
        adapters = [step for _, step in self.steps if is_unasked and isinstance(step, DomainAdapter)]
        try:
            for adapter in adapters:
                adapter.set_fit_request(groups=True)
            yield
        finally:
            for adapter in adapters:
                adapter.set_fit_request(groups=False)

    def _checked_target(self, X: ArrayLike, target: ArrayLike) -> ArrayLike:
        steps = [(name, step) for name, step in self.steps if step not in (None, "passthrough")]
        crossing = [changes_features(getattr(step, "mapping", step)) for _, step in steps]
        if any(crossing[:1]):
            return target
        if any(crossing) and _columns(X) != _columns(target):
            raise ValueError(
                f"X_target has other features than X, so it cannot pass through the step {steps[0][0]!r}, "
                "which is fitted on X. Make the adapter the first step, and prepare each domain beforehand."
            )
        return align_columns(target, getattr(X, "columns", None), "X_target")


def _columns(rows: ArrayLike) -> Any:
    shape = getattr(rows, "shape", None) or np.asarray(rows, dtype=object).shape
    return shape[1:], set(column_names(rows) or [])


def make_adaptation_pipeline(*steps: Any, memory: Any = None, verbose: bool = False) -> AdaptationPipeline:
    """Build a pipeline whose `fit` takes `X_target` and passes it through the steps before the adapter.

    In a plain pipeline a fit parameter skips the earlier steps, so a scaled source would meet an unscaled
    target. This one needs no global setting.

    Parameters
    ----------
    *steps : estimators
        Usually preprocessing, a `DomainAdapter` and a predictor. They are named as by `make_pipeline`.
    memory : str or joblib.Memory, default=None
    verbose : bool, default=False
        As in `Pipeline`.

    Returns
    -------
    AdaptationPipeline

    Examples
    --------
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sklearn.preprocessing import StandardScaler
    >>> from skot import DomainAdapter, make_adaptation_pipeline
    >>> model = make_adaptation_pipeline(StandardScaler(), DomainAdapter(), LogisticRegression())
    >>> X_target = [[5], [6], [7], [8]]
    >>> model.fit([[0], [1], [2], [3]], [0, 0, 1, 1], X_target=X_target).predict(X_target)
    array([0, 0, 1, 1])
    """
    named = make_pipeline(*steps).steps
    return AdaptationPipeline(named, transform_input=["X_target"], memory=memory, verbose=verbose)
