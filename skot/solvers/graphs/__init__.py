"""W1 on networks and grids, as the cheapest flow along edges."""
