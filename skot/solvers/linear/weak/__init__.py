"""Weak transport, in which only the mean of where each point goes has a cost."""
