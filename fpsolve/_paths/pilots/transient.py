"""The stops and the time scale for following paths up to given times.

The scale is the least of a quarter of the last time, that of the forcing, and that of `time_scales.among` at
the points that a pilot run visits. Those points depend on the scale, so it is iterated. It is a heuristic
with tuned factors, and decides only where refinement begins: `estimation.bias` measures the step's error.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._dynamics import forcing
from fpsolve._paths.pilots import time_scales
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping

PILOT_PATHS = 256  # at eight times, they give the 2,048 points that `time_scales.among` takes
_FRACTION = 1 / 4  # of the time scale: long, since a pilot needs no accuracy


def stops_for(sampler: Sampler, times: Array) -> tuple[Array, Indices]:
    """The times together with those at which a coefficient jumps, and where the times are among them."""
    jumps = forcing.switching_times(sampler.problem, times[-1])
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
    scale = min(until / 4, forcing.time_scale(sampler.problem, until))
    if sampler.problem.delays:  # a delayed state is known only at the steps' grid
        scale = min(scale, max(4 * time_scales.at_start(sampler), 1e-4 * until))
    probes = np.union1d(stops, np.linspace(0, until, 9)[1:])
    limit = max(sampler.budget / 50 / PILOT_PATHS, 1e4)  # 2% of the budget a run
    for _ in range(4):
        ends = sampler.pilot(Stepping(scale, _FRACTION), probes, starts, step_limit=limit)
        all_left = ends.times.any() and (ends.outcomes >= 0).all()  # then they count only while they last
        lifetime = (ends.times**2).sum() / ends.times.sum() if all_left else until
        found = min(time_scales.among(sampler, *time_scales.visited(ends, probes)), lifetime / 4)
        pace = ends.steps.mean() * _FRACTION * max(scale / found, 1)
        unfinished = (ends.steps >= limit).any()
        cost = pace * (until / np.median(ends.times) if unfinished else 1)
        agrees, scale = found > scale / 4, min(scale, max(found, scale / 64))
        if agrees or unfinished:
            break
    return TransientPilot(scale, cost, ends.points[:, np.searchsorted(probes, stops)])
