"""Co-optimal transport, which matches the rows and the columns of two tables at once."""
