"""The simulator's answers, under the analysis that finite elements have.

What the paths alone seem to show is a suspicion, until the formulas or the survey bear it out.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from fpsolve._answer import Answer, Estimate
from fpsolve._dynamics.claims import existence, exits, on_a_line, structure
from fpsolve._dynamics.claims.claim import Cause, Claim, Evidence, Finding, Suspicion, facts
from fpsolve._dynamics.claims.corroboration import second_line
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.generator import Generator
from fpsolve._dynamics.survey import Survey
from fpsolve._errors import InputError
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import MEAN_TIME, QuantityOfInterest
from fpsolve._paths import method
from fpsolve._paths.method import evolve, simulate
from fpsolve._questions.suitability import MOST_PDE_STATES
from fpsolve._settings import PATHS_TOLERANCE, Settings

__all__ = ["density", "evolve", "exit", "simulate"]


def density(problem: Problem, settings: Settings, evidence: Evidence | None = None) -> Answer:
    evidence = evidence or Evidence()
    doubts = evidence.doubts(problem, structure.obstructions(problem, partial(_estimates, settings)))
    try:
        answer = method.density(problem, settings)
    except Suspicion as suspicion:
        seen = suspicion.finding.claim
        if grounds := second_line(problem, seen):
            raise _agreed(replace(seen, grounds=grounds), suspicion.finding).error() from None
        for claim in _surveyed(problem, settings):
            if set(claim.states) & set(seen.states):
                raise _agreed(claim, suspicion.finding).error() from None
        raise
    if not all(math.isfinite(estimate.error) for estimate in answer.estimates.values()):
        try:
            doubts += evidence.doubts(problem, _surveyed(problem, settings))
        except Suspicion as suspicion:
            doubts.append(suspicion.finding)
    for finding in doubts:
        answer.converged = False
        answer.notes.append(finding.denial)
    for claim in on_a_line.stationary_moments(problem).claims:
        evidence.weigh(problem, claim).enter(answer)
    return answer


def exit(problem: Problem, settings: Settings, evidence: Evidence | None = None) -> Answer:
    evidence = evidence or Evidence()
    findings, decided = exits.by_theory(problem, evidence)
    seen = Evidence()
    answer = method.exit(problem, settings, evidence=seen)
    for own in seen.findings if MEAN_TIME not in facts(findings) else ():
        grounds = (
            None if MEAN_TIME in decided.finite else second_line(problem, own.claim) or _escapes(problem)
        )
        findings.append(_agreed(replace(own.claim, grounds=grounds), own) if grounds else own)
    for finding in findings:
        finding.enter(answer)
    return answer


def _agreed(claim: Claim, own: Finding) -> Finding:
    return Finding(replace(claim, is_proved=False), own.seen)


def _estimates(settings: Settings, problem: Problem, tol: float) -> dict[QuantityOfInterest, Estimate]:
    return density(problem, settings.nested(max(tol, PATHS_TOLERANCE))).estimates


def _survey(problem: Problem, with_exits: bool) -> Survey:
    if len(problem.states) > MOST_PDE_STATES or problem.delays:
        raise InputError("there is no survey of such a problem.")
    return Survey.of(Region(Generator(problem), with_exits))


def _surveyed(problem: Problem, settings: Settings) -> Iterator[Claim]:
    """What the survey refuses, the paths may still answer."""
    with suppress(InputError):
        # A law on a set of lower dimension still has moments, which the paths give.
        claims = existence.obstructions(_survey(problem, False), partial(_estimates, settings))
        yield from (claim for claim in claims if claim.cause != Cause.DEGENERATE_NOISE)
        return
    yield from filter(None, [existence.extinction(problem, partial(_estimates, settings))])


def _escapes(problem: Problem) -> str | None:
    with suppress(InputError):
        if claim := existence.runaway(_survey(problem, True), with_exits=True):
            return claim.grounds
    return None
