"""Transport in time: geodesics, Schrödinger bridges and every gradient flow."""
