"""A result's own numbers and arrays, as tables for spreadsheets."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fpsolve._results.report.tables import VERDICTS, Table

if TYPE_CHECKING:
    from fpsolve._results.core.summary import Summary

_MOST_ROWS = 1_000_000


def sheets(result: Summary) -> dict[str, Table]:
    """By file name. A table that does not apply has no rows."""
    makers = {"quantities": _quantities, "curves": _curves, "paths": _paths, "exit_points": _exit_points}
    return {name: make(result) for name, make in makers.items()}


def _quantities(result: Summary) -> Table:
    rows: list[list[object]] = [[name, q.value, q.error] for name, q in result.items()]
    for row, q in zip(rows, result.values(), strict=True) if result._compared else ():
        row += [*((q.paths.value, q.paths.error) if q.paths else ("", "")), VERDICTS[q.agrees]]
    more = ["paths", "paths error", "verdict"] if result._compared else []
    return Table("", ["quantity", "value", "error", *more], rows)


def _curves(result: Summary) -> Table:
    arrays = result._main.arrays
    columns = {"t": arrays.get("times", np.zeros(0))}
    for name in [key.removeprefix("curve:") for key in arrays if key.startswith("curve:")]:
        columns[name] = arrays[f"curve:{name}"]
        if f"curve_error:{name}" in arrays:
            columns[f"{name} error"] = arrays[f"curve_error:{name}"]
    return Table(
        "", list(columns), np.column_stack(list(columns.values())).tolist() if len(columns) > 1 else []
    )


def _paths(result: Summary) -> Table:
    """A row for each path and time until it ends, for as many paths as a spreadsheet holds."""
    rows: list[list[object]] = []
    if result.question == "simulate":
        times = result.arrays["times"]
        for number, path in enumerate(result.arrays["paths"][: max(_MOST_ROWS // len(times), 1)]):
            alive = np.isfinite(path).all(axis=1)
            rows += [[number, *row] for row in np.column_stack([times, path])[alive].tolist()]
    return Table("", ["path", "t", *result.problem.states], rows)


def _exit_points(result: Summary) -> Table:
    """The law of the exit point: point masses from finite elements, or the paths' own exits and times."""
    arrays, names = result._main.arrays, result.problem.exit_names
    if "exit_points" not in arrays:
        return Table("", [], [])
    keys = {"probability": "exit_weights", "density": "exit_densities", "time": "exit_times"}
    columns = {title: arrays[key] for title, key in keys.items() if key in arrays}
    numbers = np.column_stack([arrays["exit_points"], *columns.values()]).tolist()
    rows = [[names[int(i)], *row] for i, row in zip(arrays["exit_indices"], numbers, strict=True) if i >= 0]
    return Table("", ["exit", *result.problem.states, *columns], rows)
