"""The algorithms: one folder for each kind of transport problem."""
