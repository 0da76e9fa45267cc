"""The density of the exit time by each way out. That of an exit integrates to its probability."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import astuple, replace
from itertools import chain
from numbers import Integral

import numpy as np

from fpsolve._answer import Answer, Estimate
from fpsolve._arrays import Array
from fpsolve._errors import InputError, SolverError
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import DECAY_RATE, MEAN_TIME, STD_TIME, ExitProbability, MeanTimeGiven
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
_OF_THE_PEAK = 0.5  # the most that an exponential law may be off at the first time, to be of use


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
    if main.method != "pde":
        return
    found = [law] if (law := _exponential(problem, main, grid)) else []
    own = settings.nested(tol := settings.tol or PDE_TOLERANCE)
    if is_drawn := isinstance(times, int):
        tol = tol if len(diffusing(problem)) == 1 else max(tol, _DRAWN)
        own = replace(own, tol=tol, max_unknowns=own.max_unknowns or _UNKNOWNS)
    try:
        found += [] if found and is_drawn else [method_named("pde").exit_densities(problem, grid, own)]
    except (SolverError, InputError, deadline.OutOfTime) as error:
        if not found:
            cause = str(error) or f"There was no room within {deadline.name()}."
            main.notes.append(f"The density of the exit time is left out. {cause}")
            return
    main.arrays |= min(found, key=lambda arrays: arrays[KEYS[2]].max())
    if np.isinf(main.arrays[KEYS[2]]).all():
        main.notes.append("The density of the exit time has no reliable digit. Try --method paths.")


def _spread(answer: Answer, count: int) -> Array | None:
    known = {q: e.value for q, e in answer.estimates.items() if math.isfinite(e.value + e.error)}
    means = [value for q, value in known.items() if q == MEAN_TIME or isinstance(q, MeanTimeGiven)]
    if not means or not max(means) > 0:
        return None
    has_spread = MEAN_TIME in known and STD_TIME in known
    end = known[MEAN_TIME] + _DEVIATIONS * known[STD_TIME] if has_spread else _MEANS * max(means)
    return end * np.linspace(0, 1, count + 1)[1:] ** _GRADING


def _exponential(problem: Problem, answer: Answer, grid: Array) -> dict[str, Array] | None:
    """The slowest mode c λ exp(-λ t), for exits so rare that the moments show no other, and steps may fail.

    Its weight is c = λ E[τ; exit]. Faster modes add at most w / (e t) if their weight is w, and at most
    ε λ (2 / (e λ t))² if their share of the mean time is ε = |λ E τ² / 2 E τ - 1|. Each bound counts twice.
    """
    known, unknown = answer.estimates, Estimate(0.0, math.inf)
    rate, mean, spread = (known.get(q, unknown) for q in (DECAY_RATE, MEAN_TIME, STD_TIME))
    if not all(each.error < each.value < math.inf for each in (rate, mean, spread)):
        return None
    gap = abs(rate.value * (mean.value + spread.value * (spread.value / mean.value)) / 2 - 1)
    if gap > (doubt := sum(each.error / each.value for each in (rate, mean, spread))):
        return None
    shares, times = (
        np.array([astuple(known.get(kind(name), unknown)) for name in problem.exit_names]).T
        for kind in (ExitProbability, MeanTimeGiven)
    )
    weights, slack = rate.value * shares[0] * times[0], 2 * (gap + doubt)
    errors = shares[1] + shares[0] * np.minimum(rate.value * times[1], 1) + slack * weights
    law, ages = np.exp(-rate.value * grid)[:, None], math.e * rate.value * grid[:, None]
    faster = np.minimum(2 * (abs(shares[0] - weights) + errors) / ages, slack * (2 / ages) ** 2)
    found = grid, rate.value * weights * law, rate.value * (errors * law + faster)
    return dict(zip(KEYS, found, strict=True)) if faster.max() < _OF_THE_PEAK * weights.max() else None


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
