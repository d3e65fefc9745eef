"""Distances as losses: on batches of samples, with gradients, in any array library."""
