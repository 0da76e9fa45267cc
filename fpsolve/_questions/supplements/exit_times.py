"""The density of the exit time by each way out. That of an exit integrates to its probability."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from numbers import Integral

import numpy as np

from fpsolve._answer import Answer
from fpsolve._arrays import Array
from fpsolve._errors import InputError, SolverError
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import MEAN_TIME, STD_TIME, MeanTimeGiven
from fpsolve._model.regimes import diffusing
from fpsolve._questions.ask import recorded_times
from fpsolve._questions.methods import method_named
from fpsolve._results.core.laws import Sampled
from fpsolve._results.report.tables import Table, with_error
from fpsolve._settings import PDE_TOLERANCE, Settings
from fpsolve._supervision import deadline

type Times = int | Iterable[float] | None

KEYS = "exit_time_grid", "exit_time_densities", "exit_time_density_errors"
# A number of times reach so many deviations past the mean, or without one so many means. They lie closer
# early on, as this power of even ones.
_DEVIATIONS, _MEANS, _GRADING = 5, 10, 1.5
# Where no times are named, the densities are for a picture. That sets their tolerance and their budget.
_DRAWN, _UNKNOWNS = 2e-3, 40_000


def checked_times(times: Times) -> int | Array | None:
    if isinstance(times, Integral):
        if not 2 <= times <= 10_000:
            raise InputError(
                f"times: {times} is no number of times. Give 2 to 10,000, or a list of the times."
            )
        return int(times)
    return None if times is None else np.array([t for t in recorded_times(None, times, 0) if t > 0])  # type: ignore[arg-type]


def add_densities(
    problem: Problem, answers: dict[str, Answer], times: int | Array, settings: Settings
) -> None:
    """What cannot be found is left out with a note, and changes no status."""
    main = next(iter(answers.values()))
    grid = _spread(main, times) if isinstance(times, int) else times
    if grid is None:
        main.notes.append("The density of the exit time is left out, since no mean shows when. Give --times.")
        return
    if "exit_times" in (paths := answers.get("paths", main)).arrays:
        paths.arrays |= _sampled(paths, grid, len(problem.exit_names))
    if main.method == "pde":
        own = settings.nested(tol := settings.tol or PDE_TOLERANCE)
        if isinstance(times, int):
            is_line = len(diffusing(problem)) == 1
            own = replace(
                own, tol=tol if is_line else max(tol, _DRAWN), max_unknowns=own.max_unknowns or _UNKNOWNS
            )
        try:
            main.arrays |= method_named("pde").exit_densities(problem, grid, own)
        except (SolverError, InputError, deadline.OutOfTime) as error:
            cause = str(error) or f"There was no room within {deadline.name()}."
            main.notes.append(f"The density of the exit time is left out. {cause}")


def _spread(answer: Answer, count: int) -> Array | None:
    known = {q: e.value for q, e in answer.estimates.items() if math.isfinite(e.value + e.error)}
    means = [value for q, value in known.items() if q == MEAN_TIME or isinstance(q, MeanTimeGiven)]
    if not means or not max(means) > 0:
        return None
    has_spread = MEAN_TIME in known and STD_TIME in known
    end = known[MEAN_TIME] + _DEVIATIONS * known[STD_TIME] if has_spread else _MEANS * max(means)
    return end * np.linspace(0, 1, count + 1)[1:] ** _GRADING


def _sampled(paths: Answer, grid: Array, exits: int) -> dict[str, Array]:
    """By histograms, whose errors allow for the change of the density within a bin."""
    times, indices = paths.arrays["exit_times"], paths.arrays["exit_indices"]
    shift = float(paths.details.get("bias", {}).get(MEAN_TIME.name, 0.0))
    densities, errors = np.zeros((len(grid), exits)), np.full((len(grid), exits), math.inf)
    for k in (k for k in range(exits) if (indices == k).sum() > 1):
        law, share = Sampled(times[indices == k], shift), float((indices == k).mean())
        densities[:, k], errors[:, k] = share * law(grid), share * law.error(grid)
    return dict(zip(KEYS, (grid, densities, errors), strict=True))


def table(problem: Problem, answer: Answer, rounded: bool = False) -> Table:
    if KEYS[0] not in answer.arrays:
        return Table("", [], [])
    grid, densities, errors = (answer.arrays[key] for key in KEYS)
    columns = [f"density[{name}]{part}" for name in problem.exit_names for part in ("", " error")]
    rows = np.column_stack([grid, np.dstack([densities, errors]).reshape(len(grid), -1)]).tolist()
    if rounded:
        rows = [[t, *chain(*map(with_error, cells[::2], cells[1::2]))] for t, *cells in rows]
    return Table("The density of the exit time, by exit", ["t", *columns], rows)
