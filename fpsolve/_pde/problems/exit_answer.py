"""The answer to the exit problem: its numbers, and what is infinite or exactly zero."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from fpsolve._answer import Answer, Estimate
from fpsolve._dynamics.boundaries.feller import BoundaryKind
from fpsolve._dynamics.boundaries.signs import stuck_at_zero
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import TRAP, PartKind
from fpsolve._dynamics.generator import Generator
from fpsolve._dynamics.survey import Survey
from fpsolve._errors import InputError
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import (
    DECAY_RATE,
    MEAN_TIME,
    STD_TIME,
    ExitProbability,
    Integral,
    QuantityOfInterest,
)
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._pde.adapt import workspace
from fpsolve._pde.adapt.loop import refine
from fpsolve._pde.adapt.outcome import Outcome
from fpsolve._pde.adapt.question import Quantities
from fpsolve._pde.problems.dynkin import NEVER
from fpsolve._pde.problems.first_exit import TIMES, FirstExit
from fpsolve._pde.truncation import first_box
from fpsolve._settings import Settings

_SURELY = 20  # times its error, for a probability of never leaving to count as positive


def exit(problem: Problem, settings: Settings) -> Answer:
    for state in stuck_at_zero(problem):
        raise InputError(
            f"start.{state} is zero, and {state} stays there. Start it above zero, or leave it out."
        )
    survey = Survey.of(Region(Generator(problem), with_exits=True))
    parts = enumerate(survey.region.domain.parts)
    unreachable = {
        part.name for k, part in parts if part.kind == PartKind.EXIT and not len(survey.sightings(k))
    }
    if unreachable == set(problem.exit_names):
        return _without_a_way_out(problem)
    question = FirstExit(
        survey.region, settings, frozenset(unreachable), not problem.mesh and bool(survey.escape)
    )
    box = partial(first_box.for_exit, survey, question.budget.level)
    return _answer(question, refine(question, box, workspace.if_suited(workspace.kept(question), survey)))


def _answer(question: FirstExit, outcome: Outcome) -> Answer:
    """Say what is infinite, and leave out a decay rate that could not be pinned down."""
    best, infinite, goals = outcome.best, outcome.state.infinite, outcome.best.assessment.goals
    omitted = [quantity.name for quantity in infinite]
    if never := goals[NEVER].value > _SURELY * best.error(NEVER):
        infinite |= TIMES
    if best.assessment.discretisation.mesh.coarse.touches(TRAP):
        infinite |= _gathered_for_ever(question.region.generator)
    decays = DECAY_RATE in goals and best.error(DECAY_RATE) <= question.budget.tol * goals[DECAY_RATE].value
    unsettled = not decays and not infinite & TIMES
    reported = [q for q in goals if q in TIMES or isinstance(q, Integral | ExitProbability)]
    reported += [DECAY_RATE] if decays else []
    answer = outcome.answer(reported, [*omitted, "quasi_stationary"] if unsettled else omitted)
    for q, estimate in answer.estimates.items():
        if q in infinite:
            answer.estimates[q] = Estimate(
                math.inf if q.is_nonnegative else math.copysign(math.inf, goals[q].value), 0.0
            )
        elif q.is_probability:
            answer.estimates[q] = replace(estimate, value=min(max(estimate.value, 0.0), 1.0))
    if MEAN_TIME in infinite:
        lost = f"a path never exits with probability {goals[NEVER].value:.4g}"
        answer.notes.append(
            f"mean_time is infinite: {lost if never else 'some paths wander too far, or never exit'}."
        )
    if infinite & TIMES:
        answer.estimates[DECAY_RATE] = Estimate(0.0, 0.0)
    elif unsettled:
        answer.notes.append(
            "decay_rate is left out, since it did not settle to the tolerance. That happens when the slowest "
            "modes lie close together, as in an unbounded domain or under a steady drift to the exit."
        )
    return answer


def _gathered_for_ever(generator: Generator) -> Quantities:
    """The integrals of the observables that are not zero in a trap."""
    problem = generator.problem
    ends = np.c_[[end.value for end in generator.ends[0] if end and end.kind == BoundaryKind.ABSORBING]]
    traps = ends[~vectorised(problem, problem.exits.values())(ends).any(axis=1)]
    values = vectorised(problem, problem.observables.values())(traps)
    return frozenset(Integral(name) for name, f in zip(problem.observables, values.T, strict=True) if f.any())


def _without_a_way_out(problem: Problem) -> Answer:
    estimates: dict[QuantityOfInterest, Estimate] = dict.fromkeys(
        [MEAN_TIME, STD_TIME], Estimate(math.inf, 0.0)
    )
    estimates |= dict.fromkeys([*map(ExitProbability, problem.exit_names), DECAY_RATE], Estimate(0.0, 0.0))
    note = "mean_time is infinite: no exit can be reached from the start."
    return Answer(
        "pde", estimates, notes=[note + " The integrals until exit are left out." * bool(problem.observables)]
    )
