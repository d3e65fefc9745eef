"""Wasserstein barycenters (book, 9.2). Each sample has a positive share, and those sum to 1."""
