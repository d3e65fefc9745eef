"""Gromov-Wasserstein matching (Peyré and Cuturi, 2019, §10.6)."""
