"""The stops and the time scale for following paths up to given times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fpsolve._arrays import Array, Indices
from fpsolve._errors import InputError
from fpsolve._paths.pilots import scales
from fpsolve._paths.simulator import Stepping
from fpsolve._paths.study import Study

PILOT_PATHS = 256
_FRACTION = 1 / 4


def checked_times(times: ArrayLike) -> Array:
    values = np.atleast_1d(np.asarray(times, dtype=float))
    if (
        values.ndim > 1
        or not len(values)
        or not np.isfinite(values).all()
        or (np.diff(values, prepend=0) < 0).any()
    ):
        raise InputError("times: they must be finite, not negative, and in ascending order.")
    if values[-1] == 0:
        raise InputError("times: the last must be after 0.")
    return values


def stops_for(study: Study, times: Array) -> tuple[Array, Indices]:
    """The times together with those at which a coefficient jumps, and where the times are among them."""
    jumps = scales.jumps(study.problem, times[-1]) if study.problem.depends_on_time else np.zeros(0)
    stops = np.union1d(times, jumps[(jumps > 1e-12 * times[-1]) & (jumps < times[-1] * (1 - 1e-12))])
    return stops, np.searchsorted(stops, times)


@dataclass(frozen=True)
class Course:
    scale: float
    cost: float  # steps of one path, were each a whole time scale
    points: Array  # of the pilot's paths at the stops, as u


def survey(study: Study, stops: Array, starts: Array | int) -> Course:
    """Shorten the time scale until the points that it leads to agree with it."""
    until = stops[-1]
    scale = (
        min(until / 4, scales.of_forcing(study.problem, until))
        if study.problem.depends_on_time
        else until / 4
    )
    # A delayed state is known only at the steps' grid.
    scale = min(scale, max(4 * scales.at_start(study), 1e-4 * until)) if study.problem.delays else scale
    probes = np.union1d(stops, np.linspace(0, until, 9)[1:])
    limit = max(study.budget / 50 / PILOT_PATHS, 1e4)
    for _ in range(4):
        ends = study.pilot(
            Stepping(scale, _FRACTION), probes, starts, step_limit=limit, from_start=isinstance(starts, int)
        )
        # Paths that all leave early are seen only while they last.
        lifetime = (
            (ends.times**2).sum() / ends.times.sum()
            if ends.times.any() and (ends.outcomes >= 0).all()
            else until
        )
        found = min(scales.among(study, *scales.visited(ends, probes)), lifetime / 4)
        pace = ends.steps.mean() * _FRACTION * max(scale / found, 1)
        unfinished = (ends.steps >= limit).any()
        cost = pace * (until / np.median(ends.times) if unfinished else 1)
        agrees, scale = found > scale / 4, min(scale, max(found, scale / 64))
        if agrees or unfinished:
            break
    return Course(scale, cost, ends.points[:, np.searchsorted(probes, stops)])
