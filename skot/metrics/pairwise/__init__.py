"""A distance over whole collections: matrices, nearest neighbours and kernels."""
