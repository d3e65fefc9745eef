"""Wasserstein barycenters (Peyré and Cuturi, 2019, §9.2). The samples' shares are positive and sum to 1."""
