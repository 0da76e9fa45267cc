"""Transitions as an answer: their numbers, under the claims that there is no stationary density."""

from __future__ import annotations

from functools import partial
from itertools import permutations

import numpy as np

from fpsolve._answer import Answer, Estimate
from fpsolve._dynamics.claims import existence, on_a_line, structure
from fpsolve._dynamics.claims.claim import Evidence
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.jumps.seams import set_seams
from fpsolve._dynamics.survey import Survey
from fpsolve._geometry.copies import Copies
from fpsolve._model.parse.names import quoted
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import Duration, Frequency, TransitionRate, transition_quantities
from fpsolve._pde.adapt.loop import refine
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.problems import density_answer
from fpsolve._pde.problems.stationary import MASS
from fpsolve._pde.problems.transition.transitions import Transitions
from fpsolve._pde.truncation.around_sets import for_transitions
from fpsolve._settings import Settings


def transition(problem: Problem, settings: Settings, evidence: Evidence | None = None) -> Answer:
    evidence, solver = evidence or Evidence(), partial(density_answer.estimates, settings)
    doubts = evidence.doubts(problem, structure.obstructions(problem, solver))
    survey = Survey.of(Region.of(problem, with_exits=False))
    doubts += evidence.doubts(problem, existence.obstructions(survey, solver))
    question = Transitions(
        Region.of(problem, with_exits=False, more=set_seams(problem)),
        settings,
        solver,
        evidence,
        invasion_checked=survey.attractors.faces_may_attract,
        finite=frozenset([MASS] if on_a_line.is_recurrent(problem) else []),
    )
    outcome = refine(question, partial(for_transitions, survey, question.budget.level), None)
    goals, quantities = outcome.best.assessment.goals, transition_quantities(problem)
    answer = outcome.answer(q for q in quantities if q in goals)
    apart = [pair for pair in permutations(problem.exit_names, 2) if Duration(*pair) not in goals]
    if separated := [pair for pair in apart if Frequency(*pair) not in goals]:
        zeros = (kind(*pair) for pair in separated for kind in (Frequency, TransitionRate))
        answer.estimates |= dict.fromkeys(zeros, Estimate(0.0, 0.0))
        answer.notes.append(f"{_no_way(separated)}.")
    if unseen := [pair for pair in apart if pair not in separated]:
        answer.notes.append(
            f"{_no_way(unseen)}, within the truncated domain. The errors allow for a way further out."
        )
    answer.estimates = {q: answer.estimates[q] for q in quantities if q in answer.estimates}
    _enter_surfaces(question, outcome.best.assessment.discretisation, answer)
    density_answer.enter_doubts(question, outcome, doubts, answer)
    return answer


def _enter_surfaces(question: Transitions, discretisation: Discretisation, answer: Answer) -> None:
    """Those of the sets, in the start's regime, among the boundaries that figures and files show."""
    assert answer.fields
    mesh, sets = discretisation.mesh, question.sets_on(discretisation)
    for k, name in enumerate(sets.names):
        cells, sides = np.nonzero((sets.facets == k) & (mesh.regimes == 0)[:, None])
        answer.fields.boundaries[name] = np.c_[
            mesh.originals[cells] if isinstance(mesh, Copies) else cells, sides
        ]


def _no_way(pairs: list[tuple[str, str]]) -> str:
    ways = " or ".join(f"from {quoted(source)} to {quoted(target)}" for source, target in pairs)
    return f"No path gets {ways} without meeting another set"
