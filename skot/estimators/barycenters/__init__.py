"""Estimators that average distributions."""
