"""Numerical methods that know nothing of transport."""
