"""Evaluating a loss on a batch: by its quick method where that serves, and else a pair at a time."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from skot._arrays import assigned, beside, is_abstract, namespace, to_host, without_gradient
from skot._typing import Array
from skot._warnings import warn
from skot.backends.autodiff import Gradient
from skot.backends.devices import choose_library, computing_on, working_like
from skot.metrics.distances.base import Distance
from skot.metrics.distances.losses.arguments import refuse, soundness
from skot.metrics.distances.losses.batch import Batch, Evaluation, Wanted
from skot.solvers.linear.entropic.stacked import FLOAT32_LEAST_TOL

Method = Callable[[Any, Batch, Wanted], Evaluation]  # of a distance, on a batch
_CANCELLATION = 1e-4
_MODULES = {"energy": "discrepancy", "mmd": "discrepancy"}  # Any other loss has a module of its name.


class Loss(NamedTuple):
    """Each module gives one, as `LOSS`. The slopes in weights may be off by a constant for each pair."""

    compiled: Method
    on_device: Method | None  # None if it always runs on the host
    general: Method  # on the host, for one pair that those have left
    is_traceable: bool = False  # whether `on_device` reads no number back


def loss_of(distance: Distance) -> Loss:
    return import_module(f"{__package__}.{_MODULES.get(distance.name, distance.name)}").LOSS


def evaluate(distance: Distance, backend: str, given: Sequence[Any], wanted: Wanted, like: Any) -> Evaluation:
    """Take X, Y, a and b with the shapes of a `Batch`; weights may be None. Answer in arrays like `like`."""
    loss = loss_of(distance)
    given = [without_gradient(one) for one in given]
    is_traced = any(map(is_abstract, given))
    with computing_on("auto" if is_traced else backend, like):
        work = _working_array(distance, loss, backend, like, is_traced)
        arrays = _placed(given, work)
        is_sound = soundness(*arrays)
        xp = namespace(work)
        if not is_traced and not xp.all(is_sound):
            refuse(arrays, is_sound)
        totals = [xp.sum(weights, axis=1, keepdims=True) for weights in arrays[2:]]
        batch = Batch(arrays[0], arrays[1], arrays[2] / totals[0], arrays[3] / totals[1])
        is_compiled = xp is np and backend != "numpy"
        with np.errstate(all="ignore"):  # What goes wrong there ends in NaN, and is done again.
            found = (loss.compiled if is_compiled else loss.on_device or loss.compiled)(
                distance, batch, wanted
            )
        values, slopes = found if is_traced else _completed(found, loss, distance, batch, wanted)
        for place, shares, total in zip((2, 3), (batch.a, batch.b), totals, strict=True):
            if is_array(slope := slopes[place]):
                slopes[place] = (slope - xp.vecdot(slope, shares)[:, None]) / total
        values = xp.where(is_sound, values, xp.nan)
        with np.errstate(over="ignore"):
            values = beside(values, like, like.dtype)
            slopes = [beside(one, like, like.dtype) if is_array(one) else one for one in slopes]
    if not is_traced and not namespace(like).all(namespace(like).isfinite(values)):
        warn(f"The loss overflows {like.dtype}. Scale the points down, or use a wider dtype.")
    return Evaluation(values, slopes)


def is_array(slope: Any) -> bool:
    return not (slope is None or isinstance(slope, ValueError))


def _working_array(distance: Distance, loss: Loss, backend: str, like: Any, is_traced: bool) -> Any:
    """Return an empty array of the library, device and dtype in which to compute."""
    library = like if is_traced else choose_library(backend, like)
    if library is None or loss.on_device is None:
        return np.empty(0)
    is_single = namespace(like).finfo(like.dtype).bits <= 32
    return working_like(library, is_single and getattr(distance, "tol", 1.0) >= FLOAT32_LEAST_TOL)


def _placed(given: Sequence[Any], work: Any) -> list[Any]:
    X, Y = (beside(points, work, work.dtype) for points in given[:2])
    xp = namespace(work)
    sides = zip(given[2:], (X, Y), strict=True)
    return [
        X,
        Y,
        *(
            xp.ones_like(points[:, :, 0]) if own is None else beside(own, work, work.dtype)
            for own, points in sides
        ),
    ]


def _completed(found: Evaluation, loss: Loss, distance: Distance, batch: Batch, wanted: Wanted) -> Evaluation:
    values, slopes = found
    xp = namespace(values)
    is_done = xp.isfinite(values)
    for slope in filter(is_array, slopes):
        is_done = is_done & xp.all(xp.isfinite(slope), axis=tuple(range(1, slope.ndim)))
    for k in [] if xp.all(is_done) else np.flatnonzero(~to_host(is_done)).tolist():
        run = slice(k, k + 1), ...
        own = loss.general(distance, batch.take(run[0]).on_host(), wanted)
        values = assigned(values, run, beside(own.values, values, values.dtype))
        for place, slope in enumerate(own.slopes):
            if is_array(slope) and is_array(slopes[place]):
                slopes[place] = assigned(slopes[place], run, beside(slope, values, values.dtype))
            elif not is_array(slope):
                slopes[place] = slope
    return Evaluation(values, slopes)


def evaluation_of(value: float, gradient: Gradient, wanted: Wanted) -> Evaluation:
    """Stack a lone pair's answer. A gradient that does not exist is an error only once it is used."""

    def slope(place: int) -> Array | ValueError:
        try:
            return gradient(place)[None]
        except ValueError as error:
            return error

    return Evaluation(np.array([value]), [slope(place) if one else None for place, one in enumerate(wanted)])


def unless_cancelled(values: Any, terms: Any) -> Any:
    """Leave as NaN each difference of such terms that float32 cannot give to two or three digits."""
    xp = namespace(values)
    is_single = values.dtype == xp.float32
    return xp.where(xp.abs(values) < _CANCELLATION * terms, xp.nan, values) if is_single else values
