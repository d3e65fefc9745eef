"""Estimators that move one domain onto another."""
