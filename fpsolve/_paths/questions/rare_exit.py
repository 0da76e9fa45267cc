"""Exits that plain paths cannot see: when to turn to splitting, and what it adds to an answer."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection

import numpy as np

from fpsolve._answer import Answer
from fpsolve._arrays import Array
from fpsolve._errors import SolverError
from fpsolve._model.parse.names import listed
from fpsolve._model.quantities import ExitProbability, MeanTimeGiven, QuantityOfInterest
from fpsolve._paths.kernel.layout import RUNNING
from fpsolve._paths.pilots.exit_time import ExitPilot
from fpsolve._paths.pilots.overdispersed import overdispersed_starts
from fpsolve._paths.pilots.transient import stops_for
from fpsolve._paths.questions.exit_draws import drawn_exits
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.splitting.calibration import Calibration
from fpsolve._paths.splitting.design import among_wells, from_the_start
from fpsolve._paths.splitting.estimation import Estimated, by_splitting
from fpsolve._paths.splitting.exit_chain import FirstExit
from fpsolve._paths.splitting.exit_shares import ExitShares
from fpsolve._paths.splitting.question import Means
from fpsolve._paths.splitting.wells import FAR, Cloud, UnsuitableError, with_wells_from
from fpsolve._supervision import deadline

# In time scales. Up to this lifetime plain paths cost no more than splitting with its pilots.
_ORDINARY = 1000
_PLAIN_STEPS = 1000  # for each time scale of a lifetime, times the square of the tolerance
_PLAIN_SHARE = 0.02  # of the budget, which is some seconds
_SEEDS = 64  # points from which wells are looked for
_MOST_EXTENSIONS = 6  # fourfold, of the time for which escaping paths are followed


def longest_plain(sampler: Sampler) -> float:
    """The lifetime, in time scales, beyond which splitting among wells takes over."""
    if not sampler.may_split or sampler.problem.depends_on_time:
        return math.inf
    return max(_ORDINARY, _PLAIN_SHARE * sampler.budget * sampler.tolerance**2 / _PLAIN_STEPS)


def first_exit(sampler: Sampler, pilot: ExitPilot, caught: Array) -> Answer:
    """All quantities. `caught` are points at which paths were seen to linger."""
    with sampler.splitting():
        found = _among_wells(sampler, pilot, caught)
    if not found:
        raise UnsuitableError("Splitting found no well that holds the paths.")
    found.answer.arrays = drawn_exits(sampler, found)
    return found.answer


def _among_wells(
    sampler: Sampler, pilot: ExitPilot, caught: Array, wanted: Collection[QuantityOfInterest] = ()
) -> Estimated | None:
    running = pilot.ends.positions[pilot.ends.outcomes == RUNNING]
    seeds = np.vstack([running[:_SEEDS], caught, pilot.cloud[:: 1 + len(pilot.cloud) // _SEEDS]])
    if not (wells := with_wells_from(sampler, [], seeds, pilot.pace)):
        return None
    far = overdispersed_starts(sampler, wells[0].points, wells[0].scale, FAR)
    wells = with_wells_from(sampler, wells, far, wells[0].scale)
    scale = min(pilot.scale, *(well.scale for well in wells))
    design = among_wells(
        sampler,
        wells,
        Cloud.of_the_start(sampler, np.vstack([pilot.cloud, pilot.ends.positions]), scale, scale),
    )
    return by_splitting(Calibration(FirstExit(sampler, wanted), sampler, design))


def add_rare_exits(sampler: Sampler, answer: Answer, pilot: ExitPilot, stops: Array) -> None:
    """To an answer of plain paths, which were followed to the last of these stops."""

    def split(wanted: list[ExitProbability]) -> Estimated:
        may_dwell = not pilot.escape.is_certain and not sampler.problem.depends_on_time
        found = _among_wells(sampler, pilot, pilot.cloud[:0], wanted) if may_dwell else None
        return found or _ever(sampler, wanted, pilot, stops)

    _refine_shares(sampler, answer, split)


def add_rare_exits_by(sampler: Sampler, answer: Answer, stops: Array, cloud: Cloud, starts: object) -> None:
    """To one for the last of these stops. Paths begin at the start, unless something draws their `starts`."""

    def split(wanted: list[ExitProbability]) -> Estimated:
        if starts:
            raise UnsuitableError("Splitting takes no --initial. Give --paths, or use --method pde.")
        question = ExitShares(sampler, wanted, is_endless=False)
        return by_splitting(Calibration(question, sampler, from_the_start(sampler, cloud, stops)))

    for share in _refine_shares(sampler, answer, split):
        (values, errors), found = answer.curve(share), answer.estimates[share]
        # A share only grows, so the last bounds the earlier ones.
        errors = np.minimum(errors, np.maximum(values, found.value + found.error - values))
        answer.set_curve(share, np.r_[values[:-1], found.value], np.r_[errors[:-1], found.error])


def _ever(sampler: Sampler, wanted: list[ExitProbability], pilot: ExitPilot, stops: Array) -> Estimated:
    """Paths that escape are followed until next to nothing more comes back."""
    question, limit = ExitShares(sampler, wanted, True, pilot.escape.is_certain), stops[-1]
    scale = min(pilot.scale, limit / 16)
    cloud = Cloud.of_the_start(
        sampler, np.vstack([pilot.cloud, pilot.ends.positions]), scale, pilot.ends.times.mean()
    )
    calibration = Calibration(question, sampler, from_the_start(sampler, cloud, stops))

    def excess(means: Means) -> float:
        """Of what may leave later, over the tolerance."""
        shares = np.maximum(question.values(calibration.design, means)[: len(wanted)], sampler.floor)
        return float((question.later(means) / shares).max() / sampler.tolerance)

    lingering = math.inf
    for _ in range(_MOST_EXTENSIONS):
        design, ends = calibration.design, limit * np.array([1 / 4, 1 / 2, 1])
        design.start_stops = np.union1d(
            ends, stops_for(sampler, ends)[0] if pilot.escape.is_certain else stops
        )
        design.start_windows = np.searchsorted(ends, design.start_stops)
        if not pilot.escape.is_certain:
            break
        means = calibration.calibrated().means
        if excess(means) < 1 / 20 or means[0].lingering > lingering / 2 > 0:
            break
        limit, lingering = 4 * limit, float(means[0].lingering)
    if excess((found := by_splitting(calibration)).means) > 1:
        end = found.design.start_stops[-1]
        found.answer.notes.append(f"Some paths were still on their way at t = {end:.3g}, and may yet leave.")
    return found


def _refine_shares(
    sampler: Sampler, answer: Answer, split: Callable[[list[ExitProbability]], Estimated]
) -> list[ExitProbability]:
    """Those that plain paths have left short of the floor that was asked for. They are returned."""
    wanted = [
        share
        for share in map(ExitProbability, sampler.problem.exit_names)
        if (size := max(answer.estimates[share].value, sampler.floor)) < sampler.exit_floor
        and sampler.tolerance * size < answer.estimates[share].error < math.inf
    ]
    if not wanted:
        return []
    try:
        with sampler.splitting():
            found = split(wanted).answer
    except (SolverError, deadline.OutOfTime) as error:
        cause, names = (
            str(error) or f"There is no more room within {deadline.name()}.",
            [q.name for q in wanted],
        )
        answer.converged = False
        answer.notes.append(f"The paths did not reach the tolerance for {listed(names)}. {cause}")
        return []
    for quantity in (*wanted, *(MeanTimeGiven(share.exit) for share in wanted)):
        # Where splitting has no bound, that of the plain paths stands.
        if quantity in found.estimates and math.isfinite(found.estimates[quantity].error):
            answer.estimates[quantity] = found.estimates[quantity]
            for kind in ("standard_error", "bias"):
                answer.details[kind][quantity.name] = found.details[kind][quantity.name]
    answer.converged &= found.converged
    answer.notes += found.notes
    answer.details |= {key: found.details[key] for key in ("steps", "splitting")}
    return wanted
