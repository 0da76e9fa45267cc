"""A result's tables, and their plain text."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fpsolve._model.parse.names import NATURAL_NAME, TRUNCATION_NAME, printable
from fpsolve._results.core.quantity import error_text, value_text

if TYPE_CHECKING:
    from fpsolve._results.core.summary import Summary

METHOD_NAMES = {"pde": "finite elements", "paths": "Monte Carlo paths"}
QUESTION_NAMES = {
    "density": "Stationary density",
    "exit": "Exit from the domain",
    "evolve": "Evolution in time",
    "simulate": "Sample paths",
}
UNNAMED = {TRUNCATION_NAME: "(truncation)", NATURAL_NAME: "(natural boundary)"}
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


def subtitle(result: Summary) -> str:
    """The question and the methods, in words."""
    words = QUESTION_NAMES.get(result.question, result.question.capitalize())
    times = result.arrays.get("times", np.zeros(0))
    if result.question in ("evolve", "simulate") and len(times):
        words += f" to t = {times[-1]:.6g}"
    methods = [METHOD_NAMES[method] for method in result._answers if method in METHOD_NAMES]
    if methods and result.question in ("density", "exit", "evolve"):
        words += f", by {' and '.join(methods)}"
    return words


def main_tables(result: Summary) -> list[Table]:
    """The quantities, the comparison of the marginals, and whatever the methods added."""
    tables = [
        table(result) for table in (_quantities, _marginal_checks, _exit_quantiles, _fates, _mesh_parts)
    ]
    for answer in result._answers.values():
        tables += [Table(s["title"], s["columns"], s["rows"]) for s in answer.details.get("sections", ())]
    return [table for table in tables if table.rows]


def _quantities(result: Summary) -> Table:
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


def _marginal_checks(result: Summary) -> Table:
    rows = [
        [state, f"{check.distance:.4f}", f"{check.allowed:.4f}", VERDICTS[check.agrees]]
        for state, check in result._marginal_checks.items()
    ]
    return Table("Marginal distribution functions", ["state", "largest gap", "allowed", "verdict"], rows)


def _exit_quantiles(result: Summary) -> Table:
    found = [
        {level: with_error(*rest) for level, *rest in answer.arrays.get("exit_quantiles", ())}
        for answer in result._answers.values()
    ]
    rows = [
        [f"{level:g}", *(cell for method in found for cell in method.get(level, ["", ""]))]
        for level in sorted(set().union(*found))
    ]
    columns = ["PDE", "error", "paths", "error"] if result._compared else ["time", "error"]
    return Table("Quantiles of the exit time", ["level", *columns], rows)


def _fates(result: Summary) -> Table:
    """What became of the paths of `simulate`."""
    rows: list[list[object]] = []
    if result.question == "simulate":
        arrays, exits = result.arrays, result.problem.exit_names
        rows = [[f"left by {name}", int((arrays["exit_indices"] == k).sum())] for k, name in enumerate(exits)]
        lasted = np.isfinite(arrays["paths"][:, -1, 0])
        rows.append(["reached the last time", int(lasted.sum())])
        if lost := int((~lasted & (arrays["exit_indices"] < 0)).sum()):
            rows.append(["ended otherwise", lost])
    return Table("", ["outcome", "paths"], rows)


def _mesh_parts(result: Summary) -> Table:
    rows: list[list[object]] = []
    if result.question == "mesh":
        rows = [["domain", "cells", result.details["cells"]]]
        for name, count in result.details["facets"].items():
            kind = "exit" if name in result.problem.exit_names else "other" if name in UNNAMED else "wall"
            rows.append([UNNAMED.get(name, name), f"{kind} facets", count])
    return Table("", ["part", "made of", "count"], rows)


def with_error(value: float, error: float) -> list[str]:
    """The two cells of an estimate."""
    return [value_text(value, error), error_text(error)]


def text(result: Summary) -> str:
    heading = "\n".join(printable(line) for line in (result.problem.title, subtitle(result)) if line)
    return "\n\n".join([heading, *map(str, main_tables(result))])
