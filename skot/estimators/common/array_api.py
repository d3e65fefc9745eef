"""scikit-learn's array-API conventions, for estimators whose own state is NumPy's.

Arrays of another library are taken to the host once a call, and the solves inside run on their device.
Under `array_api_dispatch`, or a `backend` that names a library, results and fitted arrays go back there.
"""

from collections.abc import Callable
from copy import copy
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
from sklearn import config_context, get_config
from sklearn.utils import Tags

from skot._arrays import beside, device_of, first_foreign, namespace, template, to_host
from skot.backends.devices import computing_on
from skot.measures.graph import Graph
from skot.measures.measure import Measure
from skot.solvers.linear.foreign import in_callers_arrays
from skot.solvers.linear.transport import Transport

_Method = TypeVar("_Method", bound=Callable[..., Any])


class ArrayAPIMixin:
    # After a fit on foreign arrays: an empty one like them, and the attributes that were converted.
    _like: Any = None
    _host_state: Any = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.array_api_support = True
        return tags

    @property
    def _backend(self) -> str:
        return getattr(self, "backend", "auto")

    @property
    def _on_host(self) -> Any:
        if self._host_state is None:
            return self
        twin = copy(self)
        twin.__dict__.update(self._host_state, _like=None, _host_state=None)
        return twin


def _call(estimator: Any, method: Callable[..., Any], arguments: Any, named: Any) -> tuple[Any, Any]:
    """Return the result on the host, and an array like those to be given back, if any are."""
    first = arguments[0] if arguments else named.get("X")
    like = first_foreign(*first[:1]) if isinstance(first, list | tuple) else first_foreign(first)
    backend = estimator._backend
    dispatches = get_config()["array_api_dispatch"]
    with computing_on(backend, like), config_context(array_api_dispatch=False):
        bare = partial(to_host, quietly=True)
        result = method(estimator, *map(bare, arguments), **{name: bare(one) for name, one in named.items()})
    converts = like is not None and (dispatches or backend in ("torch", "jax"))
    return result, template(like) if converts else None


def _converted(value: Any, like: Any, backend: str) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return beside(value, like)
    if isinstance(value, Transport):
        return in_callers_arrays(value, {"X": like}, backend, differentiable=False)
    if isinstance(value, Measure | Graph):
        value = copy(value)
        value.__dict__.update({name: _converted(part, like, backend) for name, part in vars(value).items()})
    return value


def fits_arrays(method: _Method) -> _Method:
    @wraps(method)
    def fit(estimator: Any, *arguments: Any, **named: Any) -> Any:
        if estimator._host_state is not None:
            vars(estimator).update(estimator._host_state, _like=None, _host_state=None)
        if (like := _call(estimator, method, arguments, named)[1]) is not None:
            backend = estimator._backend
            params = estimator.get_params(deep=False)
            fitted = {name: value for name, value in vars(estimator).items() if name not in params}
            converted = {name: _converted(value, like, backend) for name, value in fitted.items()}
            changed = {name: new for name, new in converted.items() if new is not fitted[name]}
            vars(estimator).update(changed, _like=like, _host_state={name: fitted[name] for name in changed})
        return estimator

    return cast(_Method, fit)


def returns_arrays(method: _Method) -> _Method:
    """For a fitted estimator's method. Under dispatch, its input must have the fit's library and device."""

    @wraps(method)
    def call(estimator: Any, *arguments: Any, **named: Any) -> Any:
        result, like = _call(estimator._on_host, method, arguments, named)
        homes = [(namespace(one), one is not None and device_of(one)) for one in (estimator._like, like)]
        if get_config()["array_api_dispatch"] and homes[0] != homes[1]:
            raise ValueError(
                f"Inputs passed to {type(estimator).__name__}.{method.__name__}() must use the same "
                "namespace and the same device as those passed to fit()."
            )
        return result if like is None else _converted(result, like, "auto")

    return cast(_Method, call)


def returns_labels(method: _Method) -> _Method:
    """Likewise for one that takes labels. Those may be strings, and so NumPy's whatever the fit was given."""

    @wraps(method)
    def call(estimator: Any, *arguments: Any, **named: Any) -> Any:
        result, like = _call(estimator._on_host, method, arguments, named)
        return result if like is None else _converted(result, like, "auto")

    return cast(_Method, call)
