"""`CellDisplay`."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from skot._storage import public
from skot._typing import Array, ArrayLike
from skot._validation import as_points
from skot.plot.base import Display, fitted_with, matplotlib, styled


@public("skot.plot")
class CellDisplay(Display):
    """Laguerre cells in the plane, with their sites.

    Parameters
    ----------
    cells : sequence of arrays of shape (n_corners, 2)
    sites : array-like of shape (n_cells, 2)
    X : array-like of shape (n, 2), default=None
        Rows to draw over the cells.

    Attributes
    ----------
    ax_, figure_, artist_
        The axes, their figure and the polygons.

    Examples
    --------
    >>> import skot
    >>> model = skot.LaguerreAssignment(n_cells=5).fit_density(bounds=[(0, 1), (0, 1)])
    >>> len(skot.plot.CellDisplay.from_estimator(model).artist_.get_paths())
    5
    """

    def __init__(self, cells: Sequence[Array], sites: ArrayLike, X: ArrayLike = None) -> None:
        self.cells, self.sites, self.X = (
            cells,
            as_points(sites, "sites"),
            None if X is None else as_points(X, "X"),
        )
        if any(points is not None and points.shape[1] != 2 for points in (self.sites, self.X)):
            raise ValueError("Cells can be drawn only with two features.")

    @classmethod
    def from_estimator(cls, estimator: Any, X: ArrayLike = None, *, ax: Any = None, **style: Any) -> Self:
        """Draw the cells of a fitted `LaguerreAssignment`."""
        model = fitted_with(estimator, "sites_")
        return cls(model.cells_ if model.sites_.shape[1] == 2 else [], model.sites_, X).plot(ax, **style)

    def _draw(self, ax: Any, style: dict[str, Any]) -> Any:
        cells = [cell for cell in self.cells if len(cell)]
        colours = matplotlib("pyplot").get_cmap("Set3")(np.arange(len(cells)) % 12)
        polygons = matplotlib("collections").PolyCollection(
            cells, facecolor=colours, edgecolor="gray", linewidth=0.7
        )
        ax.add_collection(styled(polygons, style))
        if self.X is not None:
            ax.scatter(*self.X.T, s=3, color="gray", linewidth=0)
        ax.scatter(*self.sites.T, s=min(30, 1500 / len(self.sites)), color="black", linewidth=0)
        ax.margins(0)
        return polygons
