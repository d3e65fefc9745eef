"""Predictors that find out what has shifted, and adapt another estimator to it."""
