"""A result's own numbers and arrays, as tables for spreadsheets. One that does not apply has no rows."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from fpsolve._answer import Answer
from fpsolve._arrays import Array
from fpsolve._model.quantities import QuantityOfInterest
from fpsolve._results.core.quantity import Quantity
from fpsolve._results.core.summary import Summary
from fpsolve._results.report.tables import VERDICTS, Table


def quantities(result: Summary) -> Table:
    columns = ["quantity", "value", "error", "paths", "paths error", "verdict"][
        : None if result._compared else 3
    ]
    return Table("", columns, [[name, *cells(q)][: len(columns)] for name, q in result.items()])


def cells(quantity: Quantity) -> list[object]:
    """The value and error, the paths' value and error, and the verdict."""
    seen = (quantity.paths.value, quantity.paths.error) if quantity.paths else ("", "")
    return [quantity.value, quantity.error, *seen, VERDICTS[quantity.agrees]]


def curves(answer: Answer, title: str, abscissae: Array, among: Iterable[QuantityOfInterest]) -> Table:
    """A first column of times, or of a parameter's values, and then each curve with its error."""
    found = [
        (q.name + part, c) for q in among for part, c in zip(("", " error"), answer.curve(q), strict=False)
    ]
    rows = np.column_stack([abscissae, *(curve for _, curve in found)]).tolist() if found else []
    return Table("", [title, *(name for name, _ in found)], rows)


def exit_points(result: Summary) -> Table:
    """The law of the exit point: point masses from finite elements, or the paths' own exits and times."""
    arrays, names = result._main.arrays, result.problem.exit_names
    if "exit_points" not in arrays:
        return Table("", [], [])
    keys = {"probability": "exit_weights", "density": "exit_densities", "time": "exit_times"}
    columns = {title: arrays[key] for title, key in keys.items() if key in arrays}
    numbers = np.column_stack([arrays["exit_points"], *columns.values()]).tolist()
    rows = [[names[int(i)], *row] for i, row in zip(arrays["exit_indices"], numbers, strict=True) if i >= 0]
    return Table("", ["exit", *result.problem.states, *columns], rows)
