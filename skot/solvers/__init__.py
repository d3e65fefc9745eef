"""Plain functions that solve transport problems, one algorithm to a file."""
