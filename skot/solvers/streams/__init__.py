"""Potentials between two distributions that are known only through streams of rows."""
