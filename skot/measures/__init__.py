"""Distributions as data: one `Measure`, and collections of them in whatever form users hold them."""
