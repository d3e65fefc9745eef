"""Gromov-Wasserstein matching (book, 10.6)."""
