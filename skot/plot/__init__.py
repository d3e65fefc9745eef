"""Displays in scikit-learn's style. They need matplotlib, which is imported only to draw."""

from skot.plot.barycenters import BarycenterDisplay
from skot.plot.cells import CellDisplay
from skot.plot.convergence import ConvergenceDisplay
from skot.plot.maps import MapDisplay
from skot.plot.paths import RegPathDisplay
from skot.plot.plans import PlanDisplay
from skot.plot.shift import ShiftDisplay

__all__ = [
    "BarycenterDisplay",
    "CellDisplay",
    "ConvergenceDisplay",
    "MapDisplay",
    "PlanDisplay",
    "RegPathDisplay",
    "ShiftDisplay",
]
