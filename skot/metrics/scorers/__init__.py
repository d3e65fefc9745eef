"""Scorers for model selection without target labels."""
