"""Sample paths.

No error is estimated, so the step is a heuristic: the fraction √tol / 4 of the time scale, whose square is
well within the tolerance, as a scheme of weak order 2 needs.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from fpsolve._answer import Answer
from fpsolve._arrays import Array
from fpsolve._errors import InputError
from fpsolve._model.problem import Problem
from fpsolve._paths.driver.event_loop import Ends
from fpsolve._paths.kernel.layout import BLOWN_UP, RUNNING
from fpsolve._paths.pilots.transient import stops_for, transient_pilot
from fpsolve._paths.questions.recording import Recording
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping
from fpsolve._settings import Settings
from fpsolve._supervision import deadline, progress

_DEFAULT_PATHS, _PILOT_PATHS = 20, 32  # as many as a figure can show, and one pack of lanes
_MOST_NUMBERS = 5e8  # 4 GB


def simulate(problem: Problem, times: ArrayLike, settings: Settings) -> Answer:
    """A path is NaN once it has ended."""
    sampler, times, count = Sampler(problem, settings), np.array(times), settings.paths or _DEFAULT_PATHS
    stops, asked = stops_for(sampler, times)
    if count * len(stops) * len(sampler.start) > _MOST_NUMBERS:
        raise InputError(
            f"{count:,} paths at {len(times):,} times need too much memory. Ask for fewer, or evolve."
        )
    last = stops[-1]
    if settings.dt and not sampler.dynamics.is_exact:
        stepping, limit = Stepping(settings.dt, adaptive=False), math.inf
        last = min(last, settings.dt * (settings.max_steps or math.inf) / count)
    else:
        pilot = transient_pilot(sampler, stops, _PILOT_PATHS)
        stepping = Stepping(pilot.scale, min(math.sqrt(sampler.tolerance) / 4, 1 / 8))
        limit = sampler.budget / max(count, 64)
    simulator = sampler.simulator(
        stepping, np.minimum(stops, last), (3,), step_limit=max(limit, 1), compared=False
    )
    progress.report(f"paths: {count:,} {sampler.pace(stepping)}")
    if not settings.is_nested:
        deadline.secure()

    def as_asked(points: Array) -> Array:
        paths = sampler.coordinates.to_user(points[:, asked])
        paths[:, times > last] = np.nan
        paths[:, times == 0] = sampler.start  # exp(log x) may differ from x in the last place
        return paths

    def totals(ends: Ends) -> list[int]:
        unfinished = (ends.outcomes == RUNNING) & (ends.times < stops[-1])
        counted = ends.steps, ends.outcomes == BLOWN_UP, unfinished, unfinished & (ends.steps == 0)
        return [int(each.sum()) for each in counted]

    recording = Recording(sampler, simulator, count, times, as_asked)
    arrays, (steps, blown_up, running, halted) = recording.run(totals)
    sampler.spent += steps
    lost = {
        "blew up or left the model's domain": blown_up,
        "ran out of steps; raise --max-steps": running - halted,
        f"were cut short by {deadline.name()}": halted,
    }
    if halted:
        deadline.giving_up()
    notes = [f"{k:,} of {count:,} paths {reason}." for reason, k in lost.items() if k]
    details = sampler.details(stepping, count) | {"blown_up": blown_up, "still_running": running}
    return Answer("paths", {}, not notes, notes, arrays, details=details)
