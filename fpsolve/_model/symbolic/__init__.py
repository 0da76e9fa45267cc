"""Calculus on formulas, their evaluation, and changes of coordinates."""
