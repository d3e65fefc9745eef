"""Scorers for model selection without target labels."""

from skot.metrics.scorers import transported_source_score

__all__ = ["transported_source_score"]
