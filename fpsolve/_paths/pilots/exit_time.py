"""How long paths take to leave, and whether they all do.

A pilot run is lengthened eightfold until every path has left, `escape` is sure that the rest never will, or
the pilots' share of the budget is spent. The time scale of the main run is the model's own, but at most

    E[τ²] / (4 E[τ]),

a quarter of the exit time τ that a path sees at a random moment of its life. It is a heuristic. The counts of
paths and limits on steps are tuned, and trade the pilot's cost against the rarest exit that it can see.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._dynamics.forcing import time_scale as forcing_scale
from fpsolve._paths.driver.event_loop import Ends
from fpsolve._paths.kernel.layout import RUNNING
from fpsolve._paths.pilots import time_scales
from fpsolve._paths.pilots.burn_in import PILOT_SHARE
from fpsolve._paths.pilots.escape import Escape
from fpsolve._paths.pilots.overdispersed import overdispersed_starts
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping

_FRACTION = 1 / 4  # of the time scale: long, since a pilot needs no accuracy
_GROWTH, _MOST_ROUNDS = 8, 20  # together they span 17 decades of time
_SETTLED = 32  # time scales, after which a rate of leaving means something
_DEAR = 2**24  # steps of a run, beyond which the next has fewer paths


@dataclass(frozen=True)
class ExitPilot:
    ends: Ends  # of the longest run
    horizon: float
    scale: float
    cloud: Array  # points that were visited, as u
    escape: Escape

    @property
    def all_left(self) -> bool:
        return not (self.ends.outcomes == RUNNING).any()

    @property
    def pace(self) -> float:
        """The time scale by the steps that were taken, which counts jumps too."""
        return min(self.scale, float(self.ends.times.sum()) / max(int(self.ends.steps.sum()), 1) / _FRACTION)

    @property
    def lifetime(self) -> float:
        """In time scales, about the least mean time that the run allows, of all paths or of late ones."""
        lived = np.maximum(self.ends.times - [[0], [self.horizon / _GROWTH]], 0)
        exits = ((lived > 0) & (self.ends.outcomes >= 0)).sum(axis=1)
        return float((lived.sum(axis=1) / (exits + 3)).max() / max(self.pace, TINY))


def exit_pilot(sampler: Sampler, expected_time: float = 0.0, longest: float = math.inf) -> ExitPilot:
    """Lengthen a run until all have left, or their `lifetime` is beyond the `longest`.

    If `expected_time` is clearly out of reach, stop at once.
    """
    scale = time_scales.at_start(sampler)
    horizon, paths, limit, steady = 4 * scale, 1024, 2e4, math.inf
    escape = Escape()
    for attempt in range(_MOST_ROUNDS):
        stops = np.linspace(0, horizon, 17)[1:]
        sampler.settings.progress(f"paths: looking for exits, up to t = {horizon:.3g}")
        forcing = forcing_scale(sampler.problem, horizon)
        stepping = Stepping(min(scale, stops[0], forcing), _FRACTION, finest=steady)
        ends = sampler.pilot(stepping, stops, paths, step_limit=limit)
        cloud, times = time_scales.visited(ends, stops)
        running, left = ends.outcomes == RUNNING, ends.times[ends.outcomes >= 0]
        # Most paths left before the first stop, or ran out of steps early.
        too_long = len(cloud) < paths / 4 or np.quantile(ends.times, 0.9) < horizon * running.mean() / 2
        if too_long and limit == 2e4 and attempt < _MOST_ROUNDS // 2 and ends.times.max() > 0:
            horizon = min(horizon / _GROWTH, 4 * ends.times.max())
            continue
        local = min(time_scales.among(sampler, cloud, times), forcing)
        if running.mean() > 0.02 or len(cloud) > paths or steady == math.inf:
            scale = local
        # The step should suit the paths that leave, even if others wander ever further.
        if len(left) and left.max() > 0 and (left.max() > horizon / _GROWTH or steady == math.inf):
            steady = min(scale, (left**2).sum() / left.sum() / 4)
        escape = escape.after(sampler, ends, horizon)
        found = ExitPilot(ends, horizon, steady if steady < math.inf else min(scale, horizon), cloud, escape)
        further = _GROWTH * ends.steps[running].sum() + ends.steps.sum()
        # The budget would not buy 250 paths of the expected length, at 16 steps a time scale.
        hopeless = scale < stops[0] and sampler.budget < 4000 * expected_time / scale < math.inf
        if (escape.is_certain and further > _DEAR) or (
            found.lifetime > longest and horizon > _SETTLED * found.pace and not escape.runs
        ):
            break
        if further > _DEAR and paths > 64:
            paths, further = paths // 4, further / 4
        if found.all_left or hopeless or sampler.spent + further > PILOT_SHARE * sampler.budget:
            break
        horizon, limit = horizon * _GROWTH, 2e4 + 64 * _GROWTH * ends.steps.max()
    return found


def trap(sampler: Sampler, pilot: ExitPilot) -> Array:
    """Points, as u, that noise can reach, and from which a path takes far longer to leave than any did."""
    is_random = sampler.dynamics.columns or sampler.dynamics.rates
    if len(pilot.cloud) < 8 or not is_random or sampler.problem.depends_on_time:
        return pilot.cloud[:0]
    starts = overdispersed_starts(sampler, pilot.cloud, pilot.scale, spreads=20)
    if not len(starts):
        return starts
    # An exponential time exceeds 50 times the pilot's longest with no probability to speak of.
    patience = np.array([max(50 * pilot.ends.times.max(), 2000 * pilot.scale)])
    limit = 64 * patience[0] / (pilot.scale * _FRACTION)
    caught = sampler.pilot(Stepping(pilot.scale, _FRACTION), patience, starts, step_limit=limit).outcomes < 0
    # A few may be the fault of a long step.
    return starts[caught & (caught.mean() > 0.02)]
