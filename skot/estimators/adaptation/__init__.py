"""Domain adaptation: the adapter step, and predictors that learn for a target domain."""
