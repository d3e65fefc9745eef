"""Distances between distributions, and scorers for model selection without target labels."""

from typing import TYPE_CHECKING

from skot._exports import lazy_exports

if TYPE_CHECKING:
    from skot.metrics.distances.discrepancy import energy_distance, maximum_mean_discrepancy
    from skot.metrics.distances.divergences import phi_divergence
    from skot.metrics.distances.dual_norms import flat_distance, sobolev_distance
    from skot.metrics.distances.fisher_rao import wasserstein_fisher_rao_distance
    from skot.metrics.distances.gaussian import bures_distance, gaussian_distance, gaussian_mixture_distance
    from skot.metrics.distances.gromov import gromov_wasserstein_distance
    from skot.metrics.distances.hausdorff import hausdorff_distance
    from skot.metrics.distances.sinkhorn import sinkhorn_divergence
    from skot.metrics.distances.sliced import max_sliced_wasserstein_distance, sliced_wasserstein_distance
    from skot.metrics.distances.spherical import spherical_sliced_wasserstein_distance
    from skot.metrics.distances.wasserstein import wasserstein_distance
    from skot.metrics.pairwise.callable_metric import WassersteinMetric
    from skot.metrics.pairwise.matrix import pairwise_distances
    from skot.metrics.scorers.source import transported_source_score
    from skot.metrics.scorers.target import circular_validation_score, consistency_score, neighborhood_score
    from skot.metrics.shift.report import shift_report
    from skot.metrics.shift.result import ShiftReport
    from skot.metrics.shift.two_sample import TwoSampleResult, two_sample_test

__all__ = [
    "ShiftReport",
    "TwoSampleResult",
    "WassersteinMetric",
    "bures_distance",
    "circular_validation_score",
    "consistency_score",
    "energy_distance",
    "flat_distance",
    "gaussian_distance",
    "gaussian_mixture_distance",
    "gromov_wasserstein_distance",
    "hausdorff_distance",
    "max_sliced_wasserstein_distance",
    "maximum_mean_discrepancy",
    "neighborhood_score",
    "pairwise_distances",
    "phi_divergence",
    "shift_report",
    "sinkhorn_divergence",
    "sliced_wasserstein_distance",
    "sobolev_distance",
    "spherical_sliced_wasserstein_distance",
    "transported_source_score",
    "two_sample_test",
    "wasserstein_distance",
    "wasserstein_fisher_rao_distance",
]
if not TYPE_CHECKING:  # Type checkers would take any name for an export.
    __getattr__, __dir__ = lazy_exports(__name__)
