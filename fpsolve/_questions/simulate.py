"""Sample paths."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Unpack

import numpy as np

from fpsolve._questions.ask import ask, recorded_times
from fpsolve._questions.figures.simulate import pictures
from fpsolve._questions.options import Options
from fpsolve._questions.suitability import ProblemOrFile, as_problem
from fpsolve._results.report.tables import Table
from fpsolve._results.result import Result

_PATH_POINTS = 1000
_MOST_ROWS = 1_000_000  # what a spreadsheet holds


def simulate(
    problem: ProblemOrFile,
    until: float | None = None,
    *,
    times: Iterable[float] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Sample paths, recorded at `times`, by default a thousand even steps from 0 to `until`.

    They are in the result's `arrays`: times, paths, exit_times, exit_points and exit_indices.
    """
    problem = as_problem(problem)
    return ask(SimulateResult, problem, "paths", options, times=recorded_times(until, times, _PATH_POINTS))


class SimulateResult(Result):
    question, _heading = "simulate", "Sample paths"
    _has_tolerance = _is_solved = False
    _pictures = pictures

    def _own_tables(self) -> list[Table]:
        """What became of the paths."""
        taken, lasted = self.arrays["exit_indices"], np.isfinite(self.arrays["paths"][:, -1, 0])
        rows = [
            [f"left by {name}", int((taken == k).sum())] for k, name in enumerate(self.problem.exit_names)
        ]
        rows.append(["reached the last time", int(lasted.sum())])
        if lost := int((~lasted & (taken < 0)).sum()):
            rows.append(["ended otherwise", lost])
        return [Table("", ["outcome", "paths"], rows)]

    def _sheets(self) -> dict[str, Table]:
        """With a row for each path and time until it ends."""
        times, rows = self.arrays["times"], []
        for number, path in enumerate(self.arrays["paths"][: max(_MOST_ROWS // len(times), 1)]):
            alive = np.isfinite(path).all(axis=1)
            rows += [[number, *row] for row in np.column_stack([times, path])[alive].tolist()]
        return super()._sheets() | {"paths": Table("", ["path", "t", *self.problem.states], rows)}
