"""Estimators whose samples are distributions."""
