"""Which step gets which argument of `fit`. Requests for metadata are read, and never changed."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils.metadata_routing import MetadataRequest, MetadataRouter, get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from skot._warnings import warn
from skot.estimators.adaptation.adapted.estimators import Adapted
from skot.estimators.adaptation.adapter import DomainAdapter
from skot.estimators.common.base import OF_THE_TARGET
from skot.estimators.mappings.base import Mapping

# The names of the steps that lead to an estimator, from the outermost.
Path = tuple[str, ...]


@dataclass(frozen=True)
class Delivery:
    """The arguments for one estimator."""

    for_fit: dict[str, Any] = field(default_factory=dict)
    for_transform: dict[str, Any] = field(default_factory=dict)
    needs_routing: bool = False  # because a meta-estimator must pass them on

    def changed(self, names: set[str], change: Callable[[Any], Any]) -> "Delivery":
        params = {name: change(value) if name in names else value for name, value in self.for_fit.items()}
        return replace(self, for_fit=params)


Deliveries = dict[Path, Delivery]


def is_idle(step: Any) -> bool:
    return step is None or (isinstance(step, str) and step in ("passthrough", "drop"))


def parts_of(step: Any) -> list[tuple[str, Any]] | None:
    """Return the named parts of a composite whose fit we can carry out, or None for any other estimator."""
    if isinstance(step, Pipeline) and type(step).fit.__module__.startswith(("sklearn", "skot")):
        return list(step.steps)
    if type(step) is ColumnTransformer:
        return [*((name, branch) for name, branch, _ in step.transformers), ("remainder", step.remainder)]
    return list(step.transformer_list) if type(step) is FeatureUnion else None


def within(deliveries: Deliveries, name: str) -> Deliveries:
    return {path[1:]: delivery for path, delivery in deliveries.items() if path[0] == name}


def address(pipeline: Pipeline, method: str, params: dict[str, Any]) -> Deliveries:
    """Share out the arguments, and refuse any that no step takes."""
    params = {key: value for key, value in params.items() if value is not None}
    leaves = dict(_leaves(pipeline, ()))
    last = list(leaves)[-1]
    deliveries = {}
    taken = set()
    for path, step in leaves.items():
        if not is_idle(step):
            own_method = method if path == last else "fit_transform"
            deliveries[path], keys = _delivery(step, own_method, path, params)
            taken |= keys
    if "groups" in params and "groups" not in taken:
        # No search passes on groups that no step asks for, so these name source domains.
        for path in (path for path, step in leaves.items() if isinstance(step, DomainAdapter | Adapted)):
            deliveries[path].for_fit["groups"] = params["groups"]
            taken.add("groups")
    _refuse_leftovers(set(params) - taken, pipeline)
    for path, delivery in deliveries.items():
        _check_delivery(leaves[path], delivery, leaves[last], params)
    return {path: one for path, one in deliveries.items() if one.for_fit or one.for_transform}


def _leaves(step: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    parts = parts_of(step)
    if not parts:
        yield path, step
    for name, part in parts or ():
        yield from _leaves(part, (*path, name))


def _delivery(step: Any, method: str, path: Path, params: dict[str, Any]) -> tuple[Delivery, set[str]]:
    """Also return the keys of `params` that were used."""
    offered, addressed = _in_scope(path, params)
    own, inner = _routing(step)
    keys: dict[str, Any] = {}
    for name, request in own.fit.requests.items():
        is_willing = request is True or (request is None and _accepts(step, method, name))
        keys[name] = offered.get(name if is_willing else request)
    for name in set(offered) - set(keys):
        if has_fit_parameter(step, name) and _accepts(step, method, name):
            keys[name] = offered[name]
    passed_on = inner.consumes(method, offered) | inner.consumes("fit", offered)
    keys |= {name: offered[name] for name in passed_on}
    if "sample_weight" in offered and "sample_weight" not in own.fit.requests and _forwards_weights(step):
        keys["sample_weight"] = offered["sample_weight"]
    requests = own.transform.requests.items() if method == "fit_transform" else ()
    for_transform = {name: offered.get(name if request is True else request) for name, request in requests}
    used = [{name: key for name, key in one.items() if key} for one in (keys | addressed, for_transform)]
    for_fit, for_transform = ({name: params[key] for name, key in one.items()} for one in used)
    superseded = {keys[name] for name in addressed if keys.get(name)}
    consumed = {*used[0].values(), *used[1].values(), *superseded}
    return Delivery(for_fit, for_transform, bool(passed_on)), consumed


def _in_scope(path: Path, params: dict[str, Any]) -> tuple[dict[Any, str], dict[str, str]]:
    """Return the keys that are offered to a step and those that are addressed to it, by their bare names."""
    offered, addressed = {}, {}
    for key in sorted(params, key=lambda key: key.count("__")):
        *steps, name = key.split("__")
        if tuple(steps[: len(path)]) == path:
            addressed[key.split("__", len(path))[-1]] = key
        elif tuple(steps) == path[: len(steps)]:
            offered[name] = key
    return offered, addressed


def _routing(step: Any) -> tuple[Any, Any]:
    """Return a step's own requests, and a router to the estimators inside it."""
    own = MetadataRequest(owner=step)
    inner = MetadataRouter(owner=step)
    try:
        routing = get_routing_for_object(step)
    except NotImplementedError:  # AdaBoost
        return own, inner
    if not isinstance(routing, MetadataRouter):
        return routing, inner
    for name, (mapping, router) in routing:
        if name == "$self_request":
            own = router
        else:
            inner.add(method_mapping=mapping, **{name: router})
    return own, inner


def _accepts(step: Any, method: str, name: str) -> bool:
    parameters = inspect.signature(getattr(step, method, step.fit)).parameters
    return name in parameters or any(one.kind == one.VAR_KEYWORD for one in parameters.values())


def _forwards_weights(step: Any) -> bool:
    """A search, for one, names no weights in its `fit`, but hands them to its estimator."""
    inner = getattr(step, "estimator", None) or getattr(step, "regressor", None)
    is_willing = inner is not None and _routing(inner)[0].fit.requests.get("sample_weight", False) is None
    return is_willing and type(step).__name__.endswith(("SearchCV", "TargetRegressor", "ThresholdClassifier"))


def _refuse_leftovers(keys: set[str], pipeline: Pipeline) -> None:
    # A search may put "passthrough" in the place of the step that an argument is for.
    skipped = {name for name, step in pipeline.steps if is_idle(step)}
    keys = {key for key in keys if key.partition("__")[0] not in skipped}
    keys -= set(OF_THE_TARGET) if skipped else set()
    if keys:
        raise TypeError(
            f"No step takes the argument(s) {sorted(keys)} of fit. The steps are "
            f"{[name for name, _ in pipeline.steps]}; step__parameter addresses one of them."
        )


def _check_delivery(step: Any, delivery: Delivery, last: Any, params: dict[str, Any]) -> None:
    name = type(step).__name__
    gets_target = "X_target" in delivery.for_fit
    if isinstance(step, Mapping) and gets_target and hasattr(last, "predict"):
        warn(
            f"{name} also moves the rows that the pipeline predicts, so target rows would be moved a second "
            f"time. To predict those, use DomainAdapter({name}(...))."
        )
    is_weighted = "sample_weight" in delivery.for_fit or has_fit_parameter(step, "sample_weight")
    if step is last and hasattr(step, "predict") and "sample_weight" in params and not is_weighted:
        warn(f"{name} takes no sample_weight, so only the steps before it were weighted.")
    for inner in step.get_params().values() if delivery.needs_routing and gets_target else ():
        is_plain = type(inner) is Pipeline and "X_target" not in (inner.transform_input or ())
        if is_plain and any(_routing(later)[0].consumes("fit", ["X_target"]) for _, later in inner.steps[1:]):
            raise ValueError(
                f"The Pipeline inside {name} would hand on X_target without passing it through its earlier "
                "steps. Build it with make_adaptation_pipeline."
            )
