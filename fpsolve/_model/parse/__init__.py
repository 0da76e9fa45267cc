"""Text to formulas and tables."""
