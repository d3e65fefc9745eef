"""`soft_sort`, `soft_rank` and `soft_quantile`."""

from functools import partial
from typing import Any

import numpy as np

from skot._arrays import beside, is_foreign, namespace
from skot._typing import Array, ArrayLike
from skot._validation import as_floats, check_finite, check_magnitude, check_number, check_optional_count
from skot.backends.on_host import through_host
from skot.backends.untraced import call_untraced
from skot.solvers.ranking.plans import SoftOrder

_TOL = 1e-8


def soft_sort(values: ArrayLike, reg: float = 0.01, *, tol: float = _TOL, max_iter: int | None = None) -> Any:
    """Sort along the last axis, smoothly enough to differentiate (Cuturi, Teboul and Vert, 2019).

    Entropic transport sends the n values to the places 0 to n - 1, at squared cost. Each place gets the mean
    of what it receives. The result rises, and keeps the values' sum.

    Parameters
    ----------
    values : array-like of shape (..., n)
        Leading axes are a batch.
    reg : float, default=0.01
        Regularisation without units. Values within about `sqrt(reg)` standard deviations of each other are
        blended, so clip outliers first. 0 is the ordinary sort.
    tol : float, default=1e-8
    max_iter : int, default=None
        As in `solve`, which warns of any row that misses `tol`.

    Returns
    -------
    array of shape (..., n)
        For another library's arrays, an array of that library, through which gradients flow.

    Examples
    --------
    >>> from skot import soft_sort
    >>> soft_sort([30, 10, 20]).round(3), soft_sort([30, 10, 20], reg=1).round(1)
    (array([10., 20., 30.]), array([13.4, 20. , 26.6]))
    """
    return call_untraced(_ordered, values, reg, tol, max_iter, False)


def soft_rank(values: ArrayLike, reg: float = 0.01, *, tol: float = _TOL, max_iter: int | None = None) -> Any:
    """Rank along the last axis, from 0, smoothly enough to differentiate.

    A value's rank is the mean of the places to which `soft_sort` sends it. Equal values share their ranks.

    Parameters
    ----------
    values, reg, tol, max_iter
        As in `soft_sort`.

    Returns
    -------
    array of shape (..., n)
        For another library's arrays, an array of that library, through which gradients flow.

    Examples
    --------
    >>> from skot import soft_rank
    >>> soft_rank([[30, 10, 20], [5, 5, 1]]).round(3)
    array([[2. , 0. , 1. ],
           [1.5, 1.5, 0. ]])
    """
    return call_untraced(_ordered, values, reg, tol, max_iter, True)


def soft_quantile(
    values: ArrayLike, q: ArrayLike, reg: float = 0.01, *, tol: float = _TOL, max_iter: int | None = None
) -> Any:
    """Take quantiles along the last axis, smoothly enough to differentiate.

    They are interpolated in the result of `soft_sort`, as `numpy.quantile` does in the ordinary sort.

    Parameters
    ----------
    values, reg, tol, max_iter
        As in `soft_sort`.
    q : float or array-like of shape (k,)
        Levels from 0 to 1.

    Returns
    -------
    array of shape (...), or (..., k)
        For another library's arrays, an array of that library, through which gradients flow.

    Examples
    --------
    >>> from skot import soft_quantile
    >>> soft_quantile([40, 10, 30, 20], [0.5, 1]).round(3)
    array([25., 40.])
    """
    levels = as_floats(q, "q").astype(np.float64)
    if levels.ndim > 1 or not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"q must be one or several numbers from 0 to 1; got {q!r}.")
    ordered = soft_sort(values, reg, tol=tol, max_iter=max_iter)
    xp = namespace(ordered)
    places = levels.ravel() * (ordered.shape[-1] - 1)
    below, above = (
        xp.take(ordered, beside(rounded(places).astype(np.int64), ordered), axis=-1)
        for rounded in (np.floor, np.ceil)
    )
    found = below + beside(places % 1, ordered, ordered.dtype) * (above - below)
    return found if levels.ndim else found[..., 0][()]


def _ordered(values: Any, reg: float, tol: float, max_iter: int | None, gives_ranks: bool) -> Any:
    limits = check_number(tol, "tol", positive=True), check_optional_count(max_iter, "max_iter")
    order = SoftOrder(check_number(reg, "reg"), *limits, gives_ranks)
    values = values if is_foreign(values) else as_floats(values, "values")
    if not values.ndim or not values.shape[-1]:
        raise ValueError(f"values must have at least one entry along a last axis; got shape {values.shape}.")
    if not is_foreign(values):
        return _by_rows(order.apply, values).astype(values.dtype, copy=False)
    if namespace(values).isdtype(values.dtype, "complex floating"):
        raise ValueError("values must be real numbers.")
    return through_host(partial(_by_rows, order.apply), partial(_by_rows, order.pull_back), values)


def _by_rows(function: Any, values: Array, *others: Array) -> Array:
    if not values.size:
        return np.empty(values.shape)
    check_finite(values, "values")
    check_magnitude(values, "values")
    rows = (np.ascontiguousarray(one, np.float64).reshape(-1, values.shape[-1]) for one in (values, *others))
    return function(*rows).reshape(values.shape)
