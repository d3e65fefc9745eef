"""The coordinates in which power diagrams are computed."""

import numpy as np

from skot._typing import Array
from skot.geometry.spatial.tree import SiteTree
from skot.solvers.semidiscrete.diagram import trace_cells
from skot.solvers.semidiscrete.line import interval_ends


class Frame:
    """Coordinates in which the box and the sites are both centred and of size 1, which changes no cell."""

    def __init__(self, bounds: Array, sites: Array) -> None:
        self.centre = bounds.mean(axis=1)
        self.unit = np.diff(bounds).max() / 2
        self.halves = np.diff(bounds)[:, 0] / 2 / self.unit
        middle = np.median(sites, axis=0)
        offsets = sites - middle
        self.site_unit = np.abs(offsets).max() or 1.0
        self.tree = SiteTree(offsets / self.site_unit)
        # The squared distances to the centre, less a constant that would drown their differences.
        self.squares = np.sum(offsets * (offsets + 2 * (middle - self.centre)), axis=1)

    def potentials(self, heights: Array) -> Array:
        return self.squares - self.unit * self.site_unit * self.in_given_order(heights)

    def heights(self, potentials: Array) -> Array:
        heights = (self.squares - potentials)[self.tree.order] / (self.unit * self.site_unit)
        return heights - np.median(heights)

    def in_given_order(self, values: Array) -> Array:
        return values[np.argsort(self.tree.order)]


def cell_corners(bounds: Array, sites: Array, potentials: Array) -> list[Array]:
    """Return each cell's corners within the box: anticlockwise in the plane, in no order in space."""
    n, d = sites.shape
    if d == 1:
        return interval_ends(bounds, sites, potentials)
    frame = Frame(bounds, sites)
    polygons = trace_cells(frame.tree.lifted(frame.heights(potentials)), frame.halves, slice(0, n))
    firsts = polygons.starts[np.searchsorted(polygons.cells, np.arange(1, n))]
    cells = np.split(polygons.corners[:, :d], firsts)
    if d == 3:
        cells = [cell[np.unique(cell.round(11), axis=0, return_index=True)[1]] for cell in cells]
    return [frame.centre + frame.unit * cells[place] for place in np.argsort(frame.tree.order)]
