"""What follows from a result's densities and samples, as tables."""

from __future__ import annotations

import numpy as np

from fpsolve._fields.field import OCCUPATION
from fpsolve._results.core.laws import Law
from fpsolve._results.core.quantity import Quantity
from fpsolve._results.core.solution import Solution
from fpsolve._results.report.tables import Table

LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
PERCENTS = [f"{level:.0%}" for level in LEVELS]


type Tables = tuple[list[Table], dict[str, Table]]  # short ones for the report, and full ones by file name


def tables(result: Solution, of: str = "") -> Tables:
    """The marginals, quantiles and modes; `of` ends their titles. Collective."""
    shown: list[Table] = []
    sheets: dict[str, Table] = {}
    has_density = bool(
        result.field_names and any(not name.startswith(OCCUPATION) for name in result._fields.densities)
    )
    if has_density or len(result.arrays.get("samples", ())):
        laws = {
            state: result.marginal(state)
            for state in (result._axes if has_density else result.problem.states)
        }
        sheets["marginals"] = _marginals({state: law for state, law in laws.items() if state in result._axes})
        table, sheets["quantiles"] = quantiles(laws, f"Quantiles{of}")
        shown.append(table)
    if has_density:
        table, sheets["modes"] = _modes(result, f"Modes{of}")
        shown.append(table)
    return shown, sheets


def quantiles(laws: dict[str, Law], title: str) -> tuple[Table, Table]:
    short, full = [], []
    for name, law in laws.items():
        rows = np.column_stack([LEVELS, law.quantiles(LEVELS), law.quantile_errors(LEVELS)]).tolist()
        short.append([name, *(Quantity(value, error) for _, value, error in rows)])
        full += [[name, *row] for row in rows]
    if len(laws) <= 4:  # more columns would not fit the page
        by_level = [[percent, *(row[k + 1] for row in short)] for k, percent in enumerate(PERCENTS)]
        table = Table(title, ["level", *laws], by_level)
    else:
        table = Table(title, ["", *PERCENTS[1::2]], [[row[0], *row[2::2]] for row in short])
    return table, Table(title, ["of", "level", "quantile", "error"], full)


def _modes(result: Solution, title: str) -> tuple[Table, Table]:
    states, modes, name = result._axes, result.modes(), result._density().name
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
