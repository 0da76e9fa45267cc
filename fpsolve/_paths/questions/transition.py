"""How often paths pass between sets, by counting their arrivals. Splitting makes the rare ones common."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fpsolve._answer import Answer
from fpsolve._model.parse.names import listed
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import Duration, Frequency
from fpsolve._paths.estimation.report import inconclusive
from fpsolve._paths.pilots import time_scales
from fpsolve._paths.pilots.burn_in import find_burn_in
from fpsolve._paths.pilots.overdispersed import overdispersed_starts
from fpsolve._paths.sampler import Expected, Sampler
from fpsolve._paths.splitting.calibration import Calibration
from fpsolve._paths.splitting.design import among_wells
from fpsolve._paths.splitting.estimation import by_splitting
from fpsolve._paths.splitting.transition_chain import Transitions
from fpsolve._paths.splitting.wells import FAR, UnsuitableError, with_wells_from
from fpsolve._settings import Settings

_SEEDS = 64  # paths from the start, which find the first wells
_FEWEST_STEPS = 8  # of a transition, so that it outlasts a step of the coarsest run


def transition(problem: Problem, settings: Settings, expected: Expected | None = None) -> Answer:
    sampler = Sampler(problem, settings, is_check=expected is not None)
    finder = Sampler(problem, settings, with_exits=False, is_check=expected is not None)
    question, start = Transitions(sampler), np.tile(sampler.coordinates.from_user(sampler.start), (_SEEDS, 1))
    try:
        with sampler.splitting():
            wells = with_wells_from(finder, [], start, time_scales.at_start(finder))
            far = overdispersed_starts(finder, wells[0].points, wells[0].scale, FAR)
            wells = with_wells_from(finder, wells, far, wells[0].scale)
            answer = by_splitting(Calibration(question, finder, among_wells(sampler, wells, None))).answer
    except UnsuitableError as error:
        failure = find_burn_in(
            finder
        ).failure  # which raises if the paths see that there is no stationary law
        return inconclusive(sampler, dict.fromkeys(question.quantities, math.nan), failure or str(error))
    answer.details["steps"] += finder.spent
    durations = [found.value for q, found in answer.estimates.items() if isinstance(q, Duration)]
    if min(durations, default=math.inf) < _FEWEST_STEPS * answer.details.get("dt", 0.0):
        answer.estimates = {q: replace(found, error=math.inf) for q, found in answer.estimates.items()}
        answer.converged = False
        answer.notes.append(
            "A transition takes too few steps for the paths to count them all. "
            "Move the sets apart, or give a shorter --dt."
        )
    unseen = [q for q, found in answer.estimates.items() if isinstance(q, Frequency) and found.value == 0]
    if unseen:
        ways = listed([f"from {q.source} to {q.target}" for q in unseen])
        answer.notes.append(
            f"No path went {ways} without meeting another set, so the error is an upper bound."
        )
        answer.converged &= question.is_connected(unseen)
    return answer
