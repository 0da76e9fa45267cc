"""The answer to the exit problem: its numbers, and the claims that some are infinite or exactly zero."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from fpsolve._answer import Answer, Estimate
from fpsolve._arrays import Mask
from fpsolve._dynamics.boundaries.signs import stuck_at_zero
from fpsolve._dynamics.claims import exits, tails
from fpsolve._dynamics.claims.claim import Cause, Claim, Evidence, Finding, facts
from fpsolve._dynamics.claims.on_a_line import Decided
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import PartKind
from fpsolve._dynamics.survey import Survey
from fpsolve._errors import InputError
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import (
    DECAY_RATE,
    MEAN_TIME,
    ExitProbability,
    Integral,
    MeanTimeGiven,
    QuantityOfInterest,
    Scalar,
)
from fpsolve._pde.adapt import workspace
from fpsolve._pde.adapt.loop import refine
from fpsolve._pde.adapt.outcome import Outcome
from fpsolve._pde.adapt.question import Assessment, Face, Quantities
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.estimate.errors import Goal
from fpsolve._pde.jumps.support import check_regimes_end
from fpsolve._pde.problems.exit.dynkin import NEVER
from fpsolve._pde.problems.exit.first_exit import TIMES, FirstExit
from fpsolve._pde.solvers.linear import Solvers
from fpsolve._pde.truncation import first_box, with_jumps
from fpsolve._pde.truncation.box import Box
from fpsolve._pde.truncation.quasi_potential import SIDES
from fpsolve._settings import Settings

_RETURN, _EFFORT = Scalar("the return from the truncation"), 0.3  # as for the decay rate
_SURELY = 20  # times its error, for a probability of never leaving to count as positive


def exit(problem: Problem, settings: Settings, evidence: Evidence | None = None) -> Answer:
    for state in stuck_at_zero(problem):
        raise InputError(
            f"start.{state} is zero, and {state} stays there. Start it above zero, or leave it out."
        )
    evidence = evidence or Evidence()
    findings, decided = exits.by_theory(problem, evidence)
    survey = Survey.of(Region.of(problem, with_exits=True))
    findings += exits.by_survey(survey, evidence, decided.finite | facts(findings).keys())
    known = facts(findings)
    unreachable = frozenset(q.exit for q in known if isinstance(q, ExitProbability))
    if unreachable == set(problem.exit_names):
        return exits.without_a_way_out(problem, "pde", findings)
    check_regimes_end(problem)
    infinite = frozenset(q for q, value in known.items() if math.isinf(value))
    may_escape = decided.certain is None and any(MEAN_TIME in each.claim.quantities for each in findings)
    question = _Informed(
        survey.region, settings, unreachable, MEAN_TIME in infinite, infinite, decided, survey, may_escape
    )
    box = partial(
        (with_jumps if survey.region.is_nonlocal else first_box).for_exit, survey, question.budget.level
    )
    outcome = refine(question, box, workspace.if_suited(workspace.kept(question), survey))
    findings += [evidence.weigh(problem, claim) for claim in _claims(problem, outcome, frozenset(known))]
    return _answer(question, outcome, findings)


@dataclass(frozen=True)
class _Informed(FirstExit):
    """With what is known beforehand."""

    infinite: Quantities
    decided: Decided
    survey: Survey
    may_escape: bool

    @property
    def may_stay(self) -> bool:
        return self.may_escape

    def ways_beyond(self, box: Box) -> Mask:
        parts, rays = self.region.domain.parts, self.survey.rays
        beyond = super().ways_beyond(box)
        for k in (k for k, part in enumerate(parts) if part.kind in (PartKind.EXIT, PartKind.TRAP)):
            points = rays.hits()[rays.parts_hit() == k]
            beyond[:, k] = (SIDES * (points[:, None] - box.bounds) > 0).any(axis=0).ravel()
        beyond[:, -1] = self.may_escape
        return beyond

    def diverging(self, quantity: QuantityOfInterest, face: Face, assessment: Assessment) -> Quantities:
        if quantity.is_probability or (quantity in TIMES and tails.times_are_cut_off(self.problem)):
            return frozenset()
        return super().diverging(quantity, face, assessment) - self.decided.finite

    def assess(
        self, discretisation: Discretisation, solvers: Solvers, infinite: Quantities, abandoned: Quantities
    ) -> Assessment:
        found = super().assess(discretisation, solvers, infinite | self.infinite, abandoned)
        if self.decided.certain is None:
            return found
        # No box is wide enough to show that paths come back from where they stay infinitely long on average.
        # What it lacks of 1 still moves the box out a little, for the sake of the time spent.
        quantity = ExitProbability(self.decided.certain)
        computed = found.goals[quantity]
        goals = {
            quantity: Goal(1.0, 1.0, 1.0, computed.indicators * 0.0),
            _RETURN: replace(computed, effort=_EFFORT),
        }
        fields, coarser = (
            {**each, quantity.name: 0 * each[quantity.name] + 1} for each in (found.fields, found.coarser)
        )
        shares = {key: found.arrays[key] / computed.value for key in ("exit_weights", "exit_densities")}
        return replace(
            found,
            goals={**found.goals, **goals},
            fields=fields,
            coarser=coarser,
            arrays={**found.arrays, **shares},
        )


def _claims(problem: Problem, outcome: Outcome, known: Quantities) -> Iterator[Claim]:
    """Those that the solution raises."""
    best, goals = outcome.best, outcome.best.assessment.goals
    never = goals[NEVER].value > _SURELY * best.error(NEVER)
    infinite = (outcome.state.infinite | (TIMES if never else frozenset())) - known
    values = {
        q: math.inf if q in TIMES else math.copysign(math.inf, goals[q].value) for q in goals if q in infinite
    }
    if values:
        lost = f"a path never exits with probability {goals[NEVER].value:.4g}"
        reason = lost if never else "some paths wander too far, or never exit"
        yield Claim(Cause.LONG_SURVIVAL, problem.states, reason, "the finite elements", quantities=values)
    for q in (q for q in map(ExitProbability, problem.exit_names) if q not in known):
        if goals[q].value == 0 == best.error(q):
            yield exits.unreachable(problem, q.exit, "no path from the start gets there", "the mesh")


def _enter_times_given(question: FirstExit, answer: Answer) -> None:
    """If all paths leave and yet the mean time is infinite, then so is that given some exit."""
    estimates, names = answer.estimates, question.problem.exit_names
    taken = [name for name in names if estimates[ExitProbability(name)].value > 0]
    shares = [estimates[ExitProbability(name)] for name in taken]
    is_sure = sum(share.value + _SURELY * share.error for share in shares) >= 1 - question.budget.tol
    for name in names:
        own, mean = estimates.pop(quantity := MeanTimeGiven(name), None), estimates[MEAN_TIME]
        if name not in taken:
            continue
        if len(taken) == 1 and is_sure and (own is None or math.isinf(mean.value + mean.error)):
            own = mean
        elif own and is_sure and math.isinf(mean.value + mean.error):
            own = own if own.error <= question.budget.tol * own.value else Estimate(own.value, math.inf)
        estimates[quantity] = own or Estimate(math.nan, math.inf)


def _answer(question: FirstExit, outcome: Outcome, findings: list[Finding]) -> Answer:
    """Leave out a decay rate that could not be pinned down."""
    best, goals = outcome.best, outcome.best.assessment.goals
    endless = [finding for finding in findings if TIMES & finding.claim.quantities.keys()]
    decays = DECAY_RATE in goals and best.error(DECAY_RATE) <= question.budget.tol * goals[DECAY_RATE].value
    unsettled = not decays and not endless
    reported = [q for q in goals if q in TIMES or isinstance(q, Integral | ExitProbability)]
    omitted = [quantity.name for quantity in outcome.state.infinite] + ["quasi_stationary"] * unsettled
    reported += [q for q in goals if isinstance(q, MeanTimeGiven)]
    answer = outcome.answer(reported + [DECAY_RATE] * (decays and not endless), omitted)
    for q, estimate in answer.estimates.items():
        if q.is_probability:
            answer.estimates[q] = replace(estimate, value=min(max(estimate.value, 0.0), 1.0))
    for finding in findings:
        finding.enter(answer)
    _enter_times_given(question, answer)
    if any(finding.is_fact for finding in endless):
        answer.estimates[DECAY_RATE] = Estimate(0.0, 0.0)
    elif unsettled:
        answer.notes.append(
            "decay_rate is left out, since it did not settle to the tolerance. That happens when the slowest "
            "modes lie close together, as in an unbounded domain or under a steady drift to the exit."
        )
    return answer
