"""Couplings of more than two marginals."""
