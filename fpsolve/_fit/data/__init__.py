"""Observations, from a file or from arrays."""
