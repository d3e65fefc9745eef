"""W1 as a flow along the edges of a graph or a grid, with no plan."""
