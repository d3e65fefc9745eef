"""Solvers that look at a few rows, columns or draws at a time."""
