"""Ground costs: what it costs to move a unit of mass from each source to each target."""

from skot.geometry.grid import Grid
from skot.geometry.heat import HeatKernel
from skot.geometry.matrix import CostMatrix
from skot.geometry.periodic import PeriodicGrid
from skot.geometry.point_cloud import PointCloud
from skot.geometry.sparse import SparseCost
from skot.geometry.within_classes import WithinClasses

__all__ = ["CostMatrix", "Grid", "HeatKernel", "PeriodicGrid", "PointCloud", "SparseCost", "WithinClasses"]
