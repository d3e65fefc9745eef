"""Fast primitives for points in few dimensions: trees that rule pairs out, and a fast Gauss transform."""
