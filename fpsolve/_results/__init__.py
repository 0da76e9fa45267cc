"""Answers as users see them: the verdict, tables, files, figures and the report."""

from fpsolve._results.core.quantity import Quantity
from fpsolve._results.files.loading import load
from fpsolve._results.result import Result

__all__ = ["Quantity", "Result", "load"]
