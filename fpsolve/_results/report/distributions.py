"""What follows from a result's densities and samples, as tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fpsolve._results.core.laws import Law, Sampled, weighted_quantiles
from fpsolve._results.core.quantity import Quantity
from fpsolve._results.report.tables import Table

if TYPE_CHECKING:
    from fpsolve._results.result import Result

_LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
_PERCENTS = [f"{level:.0%}" for level in _LEVELS]


def tables(result: Result) -> tuple[list[Table], dict[str, Table]]:
    """Short tables for the report, and full ones for spreadsheets by file name. Collective."""
    shown: list[Table] = []
    sheets: dict[str, Table] = {}
    densities = result._fields.densities if result.field_names else frozenset()
    has_density = bool(densities - {"occupation"})
    laws: dict[str, Law] = {}
    if has_density or len(result.arrays.get("samples", ())):
        laws = {state: result.marginal(state) for state in result.problem.states}
        sheets["marginals"] = _marginals(laws)
    of = " of the quasi-stationary density" if result.question == "exit" and has_density else ""
    if laws:
        table, sheets["quantiles"] = _quantiles(laws, f"Quantiles{of}")
        shown.append(table)
    if has_density:
        table, sheets["modes"] = _modes(result, f"Modes{of}")
        shown.append(table)
    shown.append(_exit_places(result))
    rows: Sequence[Sequence[object]] = np.reshape(result.arrays.get("exit_quantiles", ()), (-1, 3)).tolist()
    if (times := _exit_times(result)) is not None:
        table, full = _quantiles({"exit time": times}, "Quantiles of the exit time, from the paths")
        shown.append(table)
        rows = [row[1:] for row in full.rows]
    sheets["exit_quantiles"] = Table("", ["level", "time", "error"], rows)
    return [table for table in shown if table.rows], sheets


def _exit_times(result: Result) -> Law | None:
    """The paths' law of the exit time, if all of them left."""
    arrays = (
        result._answers["paths"].arrays if result.question == "exit" and "paths" in result._answers else {}
    )
    indices = arrays.get("exit_indices", np.zeros(0))
    return Sampled(arrays["exit_times"]) if len(indices) and (indices >= 0).all() else None


def _quantiles(laws: dict[str, Law], title: str) -> tuple[Table, Table]:
    short, full = [], []
    for name, law in laws.items():
        rows = np.column_stack([_LEVELS, law.quantiles(_LEVELS), law.quantile_errors(_LEVELS)]).tolist()
        short.append([name, *(Quantity(value, error) for _, value, error in rows)])
        full += [[name, *row] for row in rows]
    if len(laws) <= 4:
        by_level = [[percent, *(row[k + 1] for row in short)] for k, percent in enumerate(_PERCENTS)]
        table = Table(title, ["level", *laws], by_level)
    else:
        table = Table(title, ["", *_PERCENTS[1::2]], [[row[0], *row[2::2]] for row in short])
    return table, Table(title, ["of", "level", "quantile", "error"], full)


def _modes(result: Result, title: str) -> tuple[Table, Table]:
    states, modes, name = result.problem.states, result.modes(), result._density().name
    heights = [Quantity(mode.density, float(result.error_at(mode.point[None], name)[0])) for mode in modes]
    short = [[*map(Quantity, m.point, m.error), height] for m, height in zip(modes, heights, strict=True)]
    full = [[*mode.point.tolist(), *mode.error.tolist(), mode.density] for mode in modes]
    errors = [f"error[{state}]" for state in states]
    return Table(title, [*states, "density"], short), Table(title, [*states, *errors, "density"], full)


def _marginals(laws: dict[str, Law]) -> Table:
    rows = []
    for state, law in laws.items():
        x = np.unique(law.quantiles(1 / (1 + np.exp(-np.linspace(-8, 8, 201)))))
        columns = np.column_stack([x, law(x), law.error(x), law.cdf(x), law.cdf_error(x)])
        rows += [[state, *row] for row in columns.tolist()]
    return Table("", ["state", "value", "density", "density error", "cdf", "cdf error"], rows)


def _exit_places(result: Result) -> Table:
    arrays, rows = result._main.arrays, []
    if "exit_points" in arrays and result.question == "exit" and len(result.problem.states) > 1:
        weights = arrays.get("exit_weights", np.ones(len(arrays["exit_points"])))
        for index, name in enumerate(result.problem.exit_names):
            there = arrays["exit_indices"] == index
            if weights[there].sum() > 0:
                for state, x in zip(result.problem.states, arrays["exit_points"][there].T, strict=True):
                    quantiles = weighted_quantiles(x, weights[there], _LEVELS[1::2])
                    reach = np.abs(quantiles - result.problem.start[state]).max() or 1.0
                    rounded = np.round(quantiles, 1 - int(np.floor(np.log10(reach)))) + 0.0
                    rows.append([name, state, *(f"{q:.10g}" for q in rounded)])
    return Table("Where each exit is taken, roughly", ["exit", "state", *_PERCENTS[1::2]], rows)
