from collections.abc import Sequence
from itertools import takewhile
from typing import Any, Self

import numpy as np

from skot._typing import Array, ArrayLike
from skot._validation import as_points
from skot.metrics.scorers.source import flat_steps
from skot.plot.base import Display, fitted_with, matplotlib, styled
from skot.solvers.semidiscrete.frame import cell_corners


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
        self.cells = cells
        self.sites = as_points(sites, "sites")
        self.X = None if X is None else as_points(X, "X")
        if any(points is not None and points.shape[1] != 2 for points in (self.sites, self.X)):
            raise ValueError("Cells can be drawn only with two features.")

    @classmethod
    def from_estimator(cls, estimator: Any, X: ArrayLike = None, *, ax: Any = None, **style: Any) -> Self:
        """Draw a fitted `LaguerreAssignment` or `BalancedKMeans`. X goes through any earlier steps."""
        model = fitted_with(estimator, "potentials_")
        sites = model.sites_ if hasattr(model, "sites_") else model.cluster_centers_
        if not model._cost.is_squared:
            raise ValueError(
                "Cells are polygons only under metric='sqeuclidean'. Colour the rows by predict."
            )
        if X is not None:
            for step in takewhile(lambda step: step is not model, flat_steps(estimator)):
                X = step.transform(X)
            X = model._check_input(X)
        if sites.shape[1] != 2:
            cells = []
        elif hasattr(model, "sites_"):
            cells = model.cells_
        else:
            cells = cell_corners(_box_around(sites, X), sites.astype(np.float64), model.potentials_)
        return cls(cells, sites, X).plot(ax, **style)

    def _draw(self, ax: Any, style: dict[str, Any]) -> Any:
        cells = [cell for cell in self.cells if len(cell)]
        colours = matplotlib("pyplot").get_cmap("Set3")(np.arange(len(cells)) % 12)
        collections = matplotlib("collections")
        polygons = collections.PolyCollection(cells, facecolor=colours, edgecolor="gray", linewidth=0.7)
        ax.add_collection(styled(polygons, style))
        if self.X is not None:
            ax.scatter(*self.X.T, s=3, color="gray", linewidth=0)
        ax.scatter(*self.sites.T, s=min(30, 1500 / len(self.sites)), color="black", linewidth=0)
        ax.margins(0)
        return polygons


def _box_around(sites: Array, X: Array | None) -> Array:
    points = np.vstack([sites, sites if X is None else X], dtype=np.float64)
    margin = (np.ptp(points, axis=0).max() or 1.0) * (0.5 if X is None else 0.02)
    return np.stack([points.min(axis=0) - margin, points.max(axis=0) + margin], axis=1)
