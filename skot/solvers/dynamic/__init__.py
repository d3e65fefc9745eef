"""Mass that moves in time: geodesics, bridges and gradient flows."""
