"""Transport from a density or a sample to a few sites, whose answer is a partition into cells."""
