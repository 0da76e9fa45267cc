"""The stationary density as an answer: its numbers, and the claims that it or a moment does not exist."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from fpsolve._answer import Answer, Estimate
from fpsolve._dynamics.claims import existence, on_a_line, structure, tails
from fpsolve._dynamics.claims.claim import Cause, Claim, Evidence, Finding, facts
from fpsolve._dynamics.claims.on_a_line import ON_BOTH_SIDES
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.survey import Survey
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import QuantityOfInterest, stationary_quantities
from fpsolve._pde.adapt import workspace
from fpsolve._pde.adapt.loop import refine
from fpsolve._pde.adapt.outcome import Outcome
from fpsolve._pde.estimate.errors import Goal
from fpsolve._pde.estimate.fields import FIELDS
from fpsolve._pde.problems.stationary import MASS, Stationary, with_covariances
from fpsolve._pde.truncation import first_box, with_jumps
from fpsolve._settings import Settings

_OUTLYING = 0.02  # a share of the mass along the truncation that no well placed box has


def density(
    problem: Problem, settings: Settings, frozen: bool = False, evidence: Evidence | None = None
) -> Answer:
    """If `frozen`, on the workspace's mesh as it is, so that answers are smooth in the parameters."""
    evidence, solver = evidence or Evidence(), partial(estimates, settings)
    doubts = [] if frozen else evidence.doubts(problem, structure.obstructions(problem, solver))
    question = Stationary(Region.of(problem, with_exits=False), settings, solver, evidence)
    earlier = workspace.kept(question)
    if earlier and frozen:
        return _answer(question, refine(question, lambda: earlier.box, earlier, frozen), [], [])
    survey = Survey.of(
        question.region, earlier.box.pins[0] if earlier and len(earlier.box.pins) == 1 else None
    )
    doubts += evidence.doubts(problem, existence.obstructions(survey, solver))
    decided = on_a_line.stationary_moments(problem)
    findings = [evidence.weigh(problem, claim) for claim in (*decided.claims, *tails.heavy_tails(problem))]
    question = replace(
        question,
        survey=survey,
        invasion_checked=survey.attractors.faces_may_attract,
        infinite=frozenset(facts(findings)),
        finite=frozenset(decided.finite | ({MASS} if on_a_line.is_recurrent(problem) else set())),
    )
    box = partial(
        (with_jumps if question.region.is_nonlocal else first_box).for_density, survey, question.budget.level
    )
    return _answer(question, refine(question, box, workspace.if_suited(earlier, survey)), findings, doubts)


def surveyed(problem: Problem, settings: Settings) -> Survey:
    """Raises if the formulas or the survey show that there is no density."""
    solver = partial(estimates, settings)
    Evidence().doubts(
        problem, (claim for claim in structure.obstructions(problem, solver) if claim.is_proved)
    )
    survey = Survey.of(Region.of(problem, with_exits=False))
    Evidence().doubts(problem, (claim for claim in existence.obstructions(survey, solver) if claim.is_proved))
    return survey


def estimates(settings: Settings, problem: Problem, tol: float) -> dict[QuantityOfInterest, Estimate]:
    return density(problem, settings.nested(tol)).estimates


def _answer(question: Stationary, outcome: Outcome, findings: list[Finding], doubts: list[Finding]) -> Answer:
    problem, evidence = question.problem, question.evidence
    answer = outcome.answer(stationary_quantities(problem))
    errors = outcome.best.errors
    goals = outcome.best.assessment.goals
    truncated = errors.relative(errors.truncation)
    outlying = errors.named(truncated)[MASS]
    beyond = min(outlying, float(truncated[: 2 * len(problem.states)].max()))
    answer.details["density_error"] = outcome.best.error(FIELDS) + float(goals[FIELDS].value) + beyond
    enter_doubts(question, outcome, doubts, answer)
    for quantity in [q for q in answer.estimates if q in outcome.state.infinite]:
        if quantity not in with_covariances(problem, frozenset(facts(findings))):
            findings = [*findings, evidence.weigh(problem, _heavy_tail(problem, quantity, goals[quantity]))]
    for finding in findings:
        implied = dict.fromkeys(with_covariances(problem, frozenset(finding.claim.quantities)), math.inf)
        replace(
            finding, claim=replace(finding.claim, quantities={**implied, **finding.claim.quantities})
        ).enter(answer)
    return answer


def enter_doubts(question: Stationary, outcome: Outcome, doubts: list[Finding], answer: Answer) -> None:
    """Those that there is a density, which were raised beforehand or by the solve."""
    problem, evidence, errors = question.problem, question.evidence, outcome.best.errors
    outlying = errors.named(errors.relative(errors.truncation))[MASS]
    later = [each for each in evidence.findings if not each.claim.quantities and not each.is_refuted]
    if not answer.converged and not later and outlying > _OUTLYING and MASS not in question.finite:
        answer.notes.append("Much of the mass follows the truncation outward, so there may be no density.")
    unseen = [
        each for each in evidence.findings if each.seen and each.seen.agrees is None and not each.seen.settled
    ]
    if problem.jumps and (unseen or not answer.converged and outlying > _OUTLYING):
        answer.notes.append("Whether the jumps hold the paths back for good, the analysis cannot decide.")
    # The mass is no longer in doubt once it has converged.
    settled = [each for each in later if each.claim.cause == Cause.TRANSIENCE and answer.converged]
    for finding in (each for each in later if each in doubts or each not in settled):
        answer.notes.append(finding.denial)
        answer.converged = False


def _heavy_tail(problem: Problem, quantity: QuantityOfInterest, goal: Goal) -> Claim:
    # It has a sign if the integral of one sign is three times that of the other.
    balance = goal.value / goal.magnitude
    reason = "the density's tail is too heavy" + ON_BOTH_SIDES * (abs(balance) <= 1 / 2)
    grounds, value = "its growth with the truncated domain", -math.inf if balance < -1 / 2 else math.inf
    return Claim(Cause.HEAVY_TAIL, problem.states, reason, grounds, quantities={quantity: value})
