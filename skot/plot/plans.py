from typing import Any, Self

import numpy as np
from scipy import sparse

from skot._arrays import to_host
from skot._typing import ArrayLike
from skot._validation import as_floats, check_count
from skot.backends.jobs import bounded_slices
from skot.plot.base import Display, fitted_with, styled
from skot.solvers.linear.low_rank.result import LowRankTransport


class PlanDisplay(Display):
    """A plan as an image, with a row for each source. Build it with `from_estimator` or `from_transport`.

    Parameters
    ----------
    plan : array-like or sparse matrix of shape (n, m)
    shape : pair of int, default=None
        The numbers of sources and targets, if `plan` holds means over blocks of them.

    Attributes
    ----------
    ax_, figure_, artist_
        The axes, their figure and the image.

    Examples
    --------
    >>> import skot
    >>> transport = skot.solve([[0, 1], [1, 0]], reg=0.5)
    >>> skot.plot.PlanDisplay.from_transport(transport).ax_.get_ylabel()
    'Source'
    """

    def __init__(self, plan: ArrayLike, shape: tuple[int, int] | None = None) -> None:
        self.plan = as_floats(plan, "plan")
        self.shape = shape or self.plan.shape

    @classmethod
    def from_estimator(cls, estimator: Any, *, max_size: int = 300, ax: Any = None, **style: Any) -> Self:
        """Draw the `transport_` of a fitted estimator or pipeline, as `from_transport` does."""
        transport = fitted_with(estimator, "transport_").transport_
        return cls.from_transport(transport, max_size=max_size, ax=ax, **style)

    @classmethod
    def from_transport(cls, transport: Any, *, max_size: int = 300, ax: Any = None, **style: Any) -> Self:
        """Draw a result with two sides. Above `max_size` it is averaged over blocks, and no plan is built."""
        if not hasattr(transport, "apply"):
            raise ValueError(f"transport must be a plan between two sides; got {transport!r}.")
        is_low_rank = isinstance(transport, LowRankTransport)
        sides = (transport.Q, transport.R) if is_low_rank else (transport.f, transport.g)
        limit = check_count(max_size, "max_size")
        shape = sides[0].shape[0], sides[1].shape[0]
        rows, columns = (
            sparse.eye_array(min(n, limit), format="csr")[np.arange(n) * min(n, limit) // n] for n in shape
        )
        runs = bounded_slices(columns.shape[1], max(shape))
        sums = np.hstack([rows.T @ to_host(transport.apply(columns[:, run].toarray())) for run in runs])
        return cls(sums / np.outer(rows.sum(axis=0), columns.sum(axis=0)), shape).plot(ax, **style)

    def _draw(self, ax: Any, style: dict[str, Any]) -> Any:
        extent = -0.5, self.shape[1] - 0.5, self.shape[0] - 0.5, -0.5
        image = ax.imshow(
            self.plan, cmap="Blues", vmin=0, aspect="auto", extent=extent, interpolation="nearest"
        )
        ax.set(xlabel="Target", ylabel="Source")
        ax.figure.colorbar(styled(image, style), ax=ax, label="Mass")
        return image
