"""Estimators that split space into cells of set masses."""
