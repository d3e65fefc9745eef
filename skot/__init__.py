"""Optimal transport for scikit-learn."""

from skot import geometry, metrics
from skot.estimators.adaptation.adapter import DomainAdapter
from skot.estimators.adaptation.barycentric import BarycentricMapping
from skot.estimators.adaptation.barycentric_cv import BarycentricMappingCV
from skot.estimators.adaptation.gaussian import GaussianMapping
from skot.pipeline import make_adaptation_pipeline
from skot.solvers.batch import solve_batch
from skot.solvers.dispatch import solve
from skot.solvers.transport import Transport

__version__ = "0.1.0"

__all__ = [
    "BarycentricMapping",
    "BarycentricMappingCV",
    "DomainAdapter",
    "GaussianMapping",
    "Transport",
    "geometry",
    "make_adaptation_pipeline",
    "metrics",
    "solve",
    "solve_batch",
]
