"""Formulas and files to a problem."""
