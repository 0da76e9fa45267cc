"""Piecewise polynomial fields as plain arrays, which outlive the solver that made them."""

from fpsolve._fields.fields import Fields

__all__ = ["Fields"]
