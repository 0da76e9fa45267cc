"""The stops and the time scale for following paths up to given times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._paths.pilots import time_scales
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping

PILOT_PATHS = 256
_FRACTION = 1 / 4


def stops_for(sampler: Sampler, times: Array) -> tuple[Array, Indices]:
    """The times together with those at which a coefficient jumps, and where the times are among them."""
    jumps = time_scales.jumps(sampler.problem, times[-1]) if sampler.problem.depends_on_time else np.zeros(0)
    stops = np.union1d(times, jumps[(jumps > 1e-12 * times[-1]) & (jumps < times[-1] * (1 - 1e-12))])
    return stops, np.searchsorted(stops, times)


@dataclass(frozen=True)
class TransientPilot:
    scale: float
    cost: float  # steps of one path, were each a whole time scale
    points: Array  # of the pilot's paths at the stops, as u


def transient_pilot(sampler: Sampler, stops: Array, starts: Array | int) -> TransientPilot:
    """Shorten the time scale until the points that it leads to agree with it."""
    until = stops[-1]
    scale = (
        min(until / 4, time_scales.of_forcing(sampler.problem, until))
        if sampler.problem.depends_on_time
        else until / 4
    )
    # A delayed state is known only at the steps' grid.
    scale = (
        min(scale, max(4 * time_scales.at_start(sampler), 1e-4 * until)) if sampler.problem.delays else scale
    )
    probes = np.union1d(stops, np.linspace(0, until, 9)[1:])
    limit = max(sampler.budget / 50 / PILOT_PATHS, 1e4)
    for _ in range(4):
        ends = sampler.pilot(
            Stepping(scale, _FRACTION), probes, starts, step_limit=limit, from_start=isinstance(starts, int)
        )
        # Paths that all leave early are seen only while they last.
        lifetime = (
            (ends.times**2).sum() / ends.times.sum()
            if ends.times.any() and (ends.outcomes >= 0).all()
            else until
        )
        found = min(time_scales.among(sampler, *time_scales.visited(ends, probes)), lifetime / 4)
        pace = ends.steps.mean() * _FRACTION * max(scale / found, 1)
        unfinished = (ends.steps >= limit).any()
        cost = pace * (until / np.median(ends.times) if unfinished else 1)
        agrees, scale = found > scale / 4, min(scale, max(found, scale / 64))
        if agrees or unfinished:
            break
    return TransientPilot(scale, cost, ends.points[:, np.searchsorted(probes, stops)])
