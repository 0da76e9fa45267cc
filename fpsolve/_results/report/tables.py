"""A result's tables, and their plain text."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass

from fpsolve._model.parse.names import printable
from fpsolve._results.core.quantity import error_text, value_text
from fpsolve._results.core.summary import Summary

METHOD_NAMES = {"pde": "finite elements", "paths": "Monte Carlo paths"}
WORK = {"pde": "unknowns", "paths": "steps"}
VERDICTS = {True: "agree", False: "DISAGREE", None: "not checked"}


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]

    def cells(self) -> list[list[str]]:
        """The rows as printable text."""
        return [[printable(f"{c:.6g}" if isinstance(c, float) else str(c)) for c in row] for row in self.rows]

    def __str__(self) -> str:
        rows = [[printable(column) for column in self.columns], *self.cells()]
        widths = [max(len(row[i]) for row in rows if i < len(row)) for i in range(max(map(len, rows)))]
        rows.insert(1, ["-" * width for width in widths])
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([printable(self.title), *lines] if self.title else lines)

    def csv(self) -> str:
        """The table for a spreadsheet, with numbers in full."""
        text = io.StringIO()
        csv.writer(text).writerows([map(_inert, row) for row in (self.columns, *self.rows)])
        return text.getvalue()


def _inert(cell: object) -> object:
    """Text that a spreadsheet would take for a formula gets an apostrophe."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def quantities(result: Summary) -> Table:
    rows = []
    for name, quantity in result.items():
        row = [name, *with_error(quantity.value, quantity.error)]
        if result._compared:
            seen = quantity.paths
            row += with_error(seen.value, seen.error) if seen and seen.error < float("inf") else ["", ""]
            row.append(VERDICTS[quantity.agrees])
        rows.append(row)
    columns = ["PDE", "error", "paths", "error", "verdict"] if result._compared else ["value", "error"]
    return Table("", ["quantity", *columns], rows)


def marginal_checks(result: Summary) -> Table:
    rows = [
        [state, f"{check.distance:.4f}", f"{check.allowed:.4f}", VERDICTS[check.agrees]]
        for state, check in result._marginal_checks.items()
    ]
    return Table("Marginal distribution functions", ["state", "largest gap", "allowed", "verdict"], rows)


def with_error(value: float, error: float) -> list[str]:
    """The two cells of an estimate."""
    return [value_text(value, error), error_text(error)]
