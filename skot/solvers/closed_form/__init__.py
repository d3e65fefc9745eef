"""Transport that needs no plan: on a line, on a circle, and between Gaussians."""
