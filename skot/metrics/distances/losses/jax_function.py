"""A loss under JAX's transformations. Its derivative is linear in the slopes, so both modes follow."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from skot._arrays import is_abstract, is_foreign, template, to_host
from skot.backends.autodiff import refuse_second_derivative
from skot.metrics.distances.base import Distance
from skot.metrics.distances.losses.batch import Evaluation, Wanted
from skot.metrics.distances.losses.engine import evaluate, loss_of

# Only a second derivative differentiates what the rule for the first one computes.
_guarded = jax.custom_jvp(lambda values: values)
_guarded.defjvp(refuse_second_derivative)


def differentiable_by_jax(distance: Distance, backend: str, stacks: Sequence[Any], like: Any) -> Any:
    places = [place for place, one in enumerate(stacks) if is_foreign(one)]
    fixed = [None if is_foreign(one) else one for one in stacks]
    dtype = like.dtype

    def run(arrays: Sequence[Any], wanted: Wanted) -> Evaluation:
        given = _with(fixed, places, arrays)
        if any(map(is_abstract, arrays)) and not loss_of(distance).is_traceable:
            return _called_back(distance, fixed, places, arrays, wanted, dtype)
        return evaluate(distance, backend, given, wanted, template(*arrays))

    def derivative(arrays: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = {
            place: one
            for place, one in zip(places, tangents, strict=True)
            if not isinstance(one, SymbolicZero)
        }
        values, slopes = run(list(map(_guarded, arrays)), tuple(place in moving for place in range(4)))
        terms = (_checked(slopes[place]) * tangent for place, tangent in moving.items())
        return values, sum(term.reshape(len(values), -1).sum(axis=1).astype(dtype) for term in terms)

    function = jax.custom_jvp(lambda *arrays: run(arrays, (False,) * 4).values)
    function.defjvp(derivative, symbolic_zeros=True)
    return function(*(stacks[place] for place in places))


def _with(fixed: Sequence[Any], places: Sequence[int], arrays: Sequence[Any]) -> list[Any]:
    known = dict(zip(places, arrays, strict=True))
    return [known.get(place, one) for place, one in enumerate(fixed)]


def _checked(slope: Any) -> Any:
    if isinstance(slope, ValueError):
        raise slope
    return slope


def _called_back(
    distance: Distance,
    fixed: Sequence[Any],
    places: Sequence[int],
    arrays: Sequence[Any],
    wanted: Wanted,
    dtype: Any,
) -> Evaluation:
    """Under `jax.jit` there are no numbers yet, so the host is called back when there are."""

    def on_host(*numbers: Any) -> Evaluation:
        given = _with(fixed, places, list(map(to_host, numbers)))
        values, slopes = evaluate(distance, "numba", given, wanted, np.empty(0, dtype))
        return Evaluation(values, list(map(_checked, slopes)))

    stacks = _with(fixed, places, arrays)
    shaped = partial(jax.ShapeDtypeStruct, dtype=dtype)
    slopes = [shaped(one.shape) if is_wanted else None for one, is_wanted in zip(stacks, wanted, strict=True)]
    shapes = Evaluation(shaped(stacks[0].shape[:1]), slopes)
    return jax.pure_callback(on_host, shapes, *arrays, vmap_method="sequential")
