"""Solvers of the entropy-regularised problem."""
