"""Distances between two distributions. Each has a function, and most a `Distance` for collections."""
