"""Results for callers who gave arrays of another library."""

from copy import copy
from typing import Any, TypeVar

from scipy import sparse

from skot._arrays import beside, first_foreign, template, warn_if_gradient_is_lost
from skot.backends.autodiff import attach
from skot.geometry import CostMatrix, PointCloud
from skot.solvers.linear.transport import Transport

_Result = TypeVar("_Result", bound=Transport)


def inputs_of(cost: Any, a: Any, b: Any) -> dict[str, Any]:
    """Return the caller's arrays under the names by which `Transport.gradient` knows them."""
    given = cost.given if isinstance(cost, PointCloud | CostMatrix) else {"cost": cost}
    return {**given, "a": a, "b": b}


def in_callers_arrays(
    transport: _Result, inputs: dict[str, Any], backend: str, differentiable: bool = True
) -> _Result:
    """Return the result in the library, dtype and device of the inputs, if any is foreign."""
    arrays, names = list(inputs.values()), list(inputs)
    if first_foreign(*arrays) is None:
        return transport
    if not differentiable:
        warn_if_gradient_is_lost(*arrays)
    shown = copy(transport)
    like = template(*arrays)
    shown._host, shown._like, shown._backend = transport, like, backend
    vectors = (transport.f, transport.g, *transport.marginals)
    shown.f, shown.g, rows, columns = (beside(one, like, like.dtype) for one in vectors)
    shown.marginals = rows, columns

    def number(of: str) -> Any:
        def gradient(place: int) -> Any:
            found = transport.gradient(names[place], of=of)
            return found.toarray() if sparse.issparse(found) else found

        return attach(getattr(transport, of), gradient, arrays if differentiable else [like])

    shown.cost, shown.value = number("cost"), number("value")
    return shown
