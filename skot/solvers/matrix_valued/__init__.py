"""Transport whose masses are positive matrices."""
