"""Transport with other penalties and constraints, as programs over a list of arcs."""
