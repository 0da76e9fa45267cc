"""Sample paths."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from sympy import Basic, Expr

from fpsolve._answer import Answer
from fpsolve._arrays import Array
from fpsolve._errors import InputError
from fpsolve._model.problem import Problem
from fpsolve._paths.kernel.layout import BLOWN_UP, RUNNING
from fpsolve._paths.pilots.course import checked_times, stops_for, survey
from fpsolve._paths.questions.exit_points import exit_arrays
from fpsolve._paths.questions.initial import InitialDensity
from fpsolve._paths.simulator import Stepping
from fpsolve._paths.study import Study
from fpsolve._settings import Settings

_DEFAULT_PATHS = 20
_PILOT_PATHS = 32
_MOST_NUMBERS = 5e8


def simulate(
    problem: Problem, times: ArrayLike, settings: Settings, initial: Expr | Array | None = None
) -> Answer:
    """`initial` is a density, or a starting point for each path. A path is NaN once it has ended."""
    study, times = Study(problem, settings), checked_times(times)
    stops, asked = stops_for(study, times)
    starts = _starts(study, initial)
    count = starts if isinstance(starts, int) else len(starts)
    if count * len(stops) * len(study.start) > _MOST_NUMBERS:
        raise InputError(
            f"{count:,} paths at {len(times):,} times need too much memory. Ask for fewer, or evolve."
        )
    if settings.dt:
        stepping, limit = Stepping(settings.dt, adaptive=False), math.inf
    else:
        course = survey(
            study, stops, _PILOT_PATHS if isinstance(starts, int) else starts[:: -(-count // _PILOT_PATHS)]
        )
        stepping = Stepping(course.scale, min(math.sqrt(study.tolerance) / 4, 1 / 8))
        limit = study.budget / max(count, 64)
    simulator = study.simulator(
        stepping, stops, (3,), step_limit=limit, from_start=initial is None, compared=False
    )
    ends = study.collect(simulator, starts)

    paths = study.coordinates.to_user(ends.points[:, asked])
    if initial is None:
        paths[:, times == 0] = study.start  # exp(log x) may differ from x in the last place
    lost = {
        "blown_up": int((ends.outcomes == BLOWN_UP).sum()),
        "still_running": int(((ends.outcomes == RUNNING) & (ends.times < stops[-1])).sum()),
    }
    reasons = ("blew up or left the model's domain", "ran out of steps; raise --max-steps")
    notes = [
        f"{k:,} of {count:,} paths {reason}." for k, reason in zip(lost.values(), reasons, strict=True) if k
    ]
    arrays = {"times": times, "paths": paths} | exit_arrays(study, ends)
    return Answer("paths", {}, not notes, notes, arrays, details=study.details(stepping, count) | lost)


def _starts(study: Study, initial: Expr | Array | None) -> Array | int:
    """Points as u, or the number of paths from the start."""
    count = int(study.settings.paths or _DEFAULT_PATHS)
    if initial is None:
        return count
    if isinstance(initial, Basic):
        return InitialDensity(study, initial)(count, (3,))
    x = np.asarray(initial, dtype=float)
    if x.ndim != 2 or x.shape[1] != len(study.start) or not len(x):
        raise InputError(f"initial: give a row of {len(study.start)} numbers for each path.")
    u = study.coordinates.from_user(x)
    if not np.isfinite(u).all():
        raise InputError(
            "initial: each point must be finite, and keep the sign of any state that keeps its own."
        )
    return u
