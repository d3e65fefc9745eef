from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.metaestimators import available_if

from skot._frames import column_names
from skot._storage import PubliclyNamed
from skot._typing import ArrayLike
from skot.estimators.adaptation.adapter import changes_features
from skot.pipeline.delivery import address, is_idle
from skot.pipeline.fitting import fit_pipeline


def _inherits(method: str) -> Callable[[Any], bool]:
    return lambda self: hasattr(super(AdaptationPipeline, self), method)


class AdaptationPipeline(PubliclyNamed, Pipeline):
    """A `Pipeline` that carries `X_target` through its steps, with metadata routing on or off.

    Build it with `make_adaptation_pipeline`. Its parameters are those of `Pipeline`.
    """

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        if isinstance(index, slice):
            item.transform_input = self.transform_input
        return item

    def fit(self, X: ArrayLike, y: ArrayLike = None, **params: Any) -> Self:
        """Fit the steps. `X_target` reaches the adapter transformed by the steps before it.

        Any other argument, such as `sample_weight`, goes to each step that takes it and has not declined it
        by `set_fit_request`. One named `step__parameter` goes to that step alone.
        """
        self._fit_steps("fit", X, y, params)
        return self

    @available_if(_inherits("fit_transform"))
    def fit_transform(self, X: ArrayLike, y: ArrayLike = None, **params: Any) -> Any:
        """Fit the steps, and return the last one's output for the moved training rows."""
        return self._fit_steps("fit_transform", X, y, params)

    @available_if(_inherits("fit_predict"))
    def fit_predict(self, X: ArrayLike, y: ArrayLike = None, **params: Any) -> Any:
        """Fit the steps, and return the last one's predictions for the moved training rows."""
        return self._fit_steps("fit_predict", X, y, params)

    def _fit_steps(self, method: str, X: ArrayLike, y: ArrayLike, params: dict[str, Any]) -> Any:
        self._check_steps()
        if (target := params.get("X_target")) is not None:
            self._check_crossing(X, target)
        return fit_pipeline(self, method, X, y, address(self, method, params))

    def _check_steps(self) -> None:
        names = [name for name, _ in self.steps]
        if not names or len(set(names)) < len(names) or any("__" in name for name in names):
            raise ValueError(f"A pipeline needs steps with distinct names that hold no '__'; got {names}.")
        for name, step in self.steps:
            methods = ["fit"] if name == names[-1] else ["fit", "transform"]
            if not is_idle(step) and (
                isinstance(step, type) or not all(hasattr(step, one) for one in methods)
            ):
                raise TypeError(
                    f"The step {name!r} must be 'passthrough', or an instance with {' and '.join(methods)}; "
                    f"got {step!r}."
                )

    def _check_crossing(self, X: ArrayLike, target: ArrayLike) -> None:
        steps = [(name, step) for name, step in self.steps if not is_idle(step)]
        crossing = [changes_features(getattr(step, "mapping", step)) for _, step in steps]
        if any(crossing) and not crossing[0] and _columns(X) != _columns(target):
            raise ValueError(
                f"X_target has other features than X, so it cannot pass through the step {steps[0][0]!r}, "
                "which is fitted on X. Make the adapter the first step, and prepare each domain beforehand."
            )


def _columns(rows: ArrayLike) -> Any:
    shape = getattr(rows, "shape", None) or np.asarray(rows, dtype=object).shape
    return shape[1:], set(column_names(rows) or [])


def make_adaptation_pipeline(*steps: Any, memory: Any = None, verbose: bool = False) -> AdaptationPipeline:
    """Build a pipeline whose `fit` takes `X_target` and passes it through the steps before the adapter.

    In a plain pipeline a fit parameter skips the earlier steps, so a scaled source would meet an unscaled
    target. This one needs no global setting. The adapter may also stand in a nested pipeline, a
    `ColumnTransformer` or a `FeatureUnion`.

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
