"""The simulator's answers, under the analysis that finite elements have.

What the paths alone seem to show is a suspicion, until the formulas or the survey bear it out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from fpsolve._answer import Answer, Estimate
from fpsolve._dynamics.claims import existence, exits, on_a_line, structure, tails
from fpsolve._dynamics.claims.claim import Cause, Claim, Evidence, Finding, Suspicion, facts
from fpsolve._dynamics.claims.corroboration import second_line
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.survey import Survey
from fpsolve._errors import InputError
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import MEAN_TIME, ExitProbability, QuantityOfInterest
from fpsolve._model.regimes import diffusing, regimes
from fpsolve._paths import method
from fpsolve._paths.method import evolve, simulate
from fpsolve._questions.suitability import MOST_PDE_STATES
from fpsolve._settings import PATHS_TOLERANCE, Settings

__all__ = ["density", "evolve", "exit", "simulate", "transition"]


def density(problem: Problem, settings: Settings, evidence: Evidence | None = None) -> Answer:
    evidence = evidence or Evidence()
    answer = _if_stationary(method.density, problem, settings, evidence)
    for claim in (*on_a_line.stationary_moments(problem).claims, *tails.heavy_tails(problem)):
        evidence.weigh(problem, claim).enter(answer)
    return answer


def transition(problem: Problem, settings: Settings, evidence: Evidence | None = None) -> Answer:
    return _if_stationary(method.transition, problem, settings, evidence or Evidence())


def _if_stationary(
    question: Callable[[Problem, Settings], Answer], problem: Problem, settings: Settings, evidence: Evidence
) -> Answer:
    """Raises if there is no stationary law, and notes any doubt of it."""
    doubts = evidence.doubts(problem, structure.obstructions(problem, partial(_estimates, settings)))
    try:
        doubts += evidence.doubts(problem, _surveyed(problem, settings))
    except Suspicion as suspicion:  # a longer run may yet bear it out
        doubts.append(suspicion.finding)
    try:
        answer = question(problem, settings)
    except Suspicion as suspicion:
        seen = suspicion.finding.claim
        if grounds := second_line(problem, seen):
            raise _agreed(replace(seen, grounds=grounds), suspicion.finding).error() from None
        for claim in (each.claim for each in evidence.findings if set(each.claim.states) & set(seen.states)):
            raise _agreed(claim, suspicion.finding).error() from None
        raise
    for finding in doubts:
        answer.converged = False
        answer.notes.append(finding.denial)
    return answer


def exit(problem: Problem, settings: Settings, evidence: Evidence | None = None) -> Answer:
    evidence = evidence or Evidence()
    findings, decided = exits.by_theory(problem, evidence)
    with suppress(InputError):
        findings += exits.by_survey(_survey(problem, True), evidence, decided.finite | facts(findings).keys())
    if not evidence.tests_proofs and all(
        ExitProbability(name) in facts(findings) for name in problem.exit_names
    ):
        return exits.without_a_way_out(problem, "paths", findings)
    seen = Evidence()
    answer = method.exit(problem, settings, evidence=seen)
    for own in seen.findings if MEAN_TIME not in facts(findings) else ():
        doubts = [each for each in findings if MEAN_TIME in each.claim.quantities]
        grounds = doubts[0].claim.grounds if doubts else second_line(problem, own.claim)
        is_borne_out = grounds and MEAN_TIME not in decided.finite
        findings = [each for each in findings if each not in doubts]
        findings.append(_agreed(replace(own.claim, grounds=grounds or ""), own) if is_borne_out else own)
    for finding in findings:
        finding.enter(answer)
    return answer


def _agreed(claim: Claim, own: Finding) -> Finding:
    return Finding(replace(claim, is_proved=False, is_weak=False), own.seen)


def _estimates(settings: Settings, problem: Problem, tol: float) -> dict[QuantityOfInterest, Estimate]:
    return density(problem, settings.nested(max(tol, PATHS_TOLERANCE))).estimates


def _survey(problem: Problem, with_exits: bool) -> Survey:
    is_endless = bool(diffusing(problem)) and regimes(problem, with_exits).endless
    if (
        not 0 < len(diffusing(problem)) <= MOST_PDE_STATES
        or is_endless
        or problem.delays
        or (with_exits and problem.depends_on_time)
    ):
        raise InputError("there is no survey of such a problem.")
    return Survey.of(Region.of(problem, with_exits))


def _surveyed(problem: Problem, settings: Settings) -> Iterator[Claim]:
    """What the survey refuses, the paths may still answer."""
    with suppress(InputError):
        # A law on a set of lower dimension still has moments, which the paths give.
        claims = existence.obstructions(_survey(problem, False), partial(_estimates, settings))
        yield from (claim for claim in claims if claim.cause != Cause.DEGENERATE_NOISE)
        return
    yield from filter(None, [existence.extinction(problem, partial(_estimates, settings))])
