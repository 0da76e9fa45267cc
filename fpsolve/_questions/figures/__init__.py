"""The figures that are too long to stand beside their question."""
