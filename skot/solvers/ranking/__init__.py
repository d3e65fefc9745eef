"""Sorting, ranks and quantiles as transport onto evenly spaced places (Cuturi, Teboul and Vert, 2019)."""
