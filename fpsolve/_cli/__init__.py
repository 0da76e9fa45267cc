"""The command: arguments in, tables out."""

from fpsolve._cli.main import main

__all__ = ["main"]
