"""Claims about the exit problem that need no solve: exits out of reach, and times that are infinite."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

from fpsolve._answer import Answer, Estimate
from fpsolve._dynamics.boundaries.signs import stuck_at_zero
from fpsolve._dynamics.claims import access, on_a_line
from fpsolve._dynamics.claims.claim import Cause, Claim, Evidence, Finding, facts
from fpsolve._dynamics.claims.existence import runaway
from fpsolve._dynamics.domain.checks import unreachable_exits
from fpsolve._dynamics.domain.surfaces import PartKind
from fpsolve._dynamics.survey import Survey
from fpsolve._errors import InputError
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import DECAY_RATE, MEAN_TIME, STD_TIME, ExitProbability, QuantityOfInterest

ENDLESS: dict[QuantityOfInterest, float] = {MEAN_TIME: math.inf, STD_TIME: math.inf}


def unreachable(problem: Problem, name: str, reason: str, grounds: str, is_proved: bool = False) -> Claim:
    quantities: dict[QuantityOfInterest, float] = {ExitProbability(name): 0.0}
    return Claim(Cause.UNREACHABLE_EXIT, problem.states, reason, grounds, is_proved, quantities=quantities)


def by_theory(problem: Problem, evidence: Evidence) -> tuple[list[Finding], on_a_line.Decided]:
    """From the formulas alone, for any number of states. Also what else is decided."""
    decided, plain = on_a_line.exit_quantities(problem), unreachable_exits(problem)
    claims = [unreachable(problem, name, reason, "the formulas", True) for name, reason in plain.items()]
    claims += [c for c in decided.claims if not any(ExitProbability(name) in c.quantities for name in plain)]
    return [evidence.weigh(problem, claim) for claim in claims], decided


def by_survey(survey: Survey, evidence: Evidence, decided: Collection[QuantityOfInterest]) -> list[Finding]:
    """Of the quantities that are not decided yet. What the paths refute is dropped."""
    problem = survey.generator.problem
    for state in stuck_at_zero(problem):
        raise InputError(
            f"start.{state} is zero, and {state} stays there. Start it above zero, or leave it out."
        )
    findings = [evidence.weigh(problem, claim) for claim in _unseen(survey, decided)]
    closed = all(q in decided or q in facts(findings) for q in map(ExitProbability, problem.exit_names))
    claim = None if closed or problem.mesh or MEAN_TIME in decided else runaway(survey, with_exits=True)
    if claim and (claim.is_origin_reachable or evidence.experiment):
        reason = f"a path may never exit, as {claim.reason}"
        claim = replace(claim, cause=Cause.LONG_SURVIVAL, reason=reason, advice="", quantities=ENDLESS)
        findings.append(evidence.weigh(problem, claim))
    return [finding for finding in findings if not finding.is_refuted]


def _unseen(survey: Survey, decided: Collection[QuantityOfInterest]) -> Iterator[Claim]:
    problem = survey.generator.problem
    for k, part in enumerate(survey.region.domain.parts):
        if (
            part.kind == PartKind.EXIT
            and ExitProbability(part.name) not in decided
            and not len(survey.sightings(k))
        ):
            is_proved = access.never_holds(problem, problem.exits[part.name])
            grounds = "interval arithmetic" if is_proved else "a search for its boundary"
            yield unreachable(
                problem, part.name, "its condition holds nowhere that paths go", grounds, is_proved
            )


def without_a_way_out(problem: Problem, method: str, findings: list[Finding]) -> Answer:
    """Every exit is known to be out of reach."""
    estimates = {q: Estimate(value, 0.0) for q, value in ENDLESS.items()}
    estimates |= dict.fromkeys([*map(ExitProbability, problem.exit_names), DECAY_RATE], Estimate(0.0, 0.0))
    note = "mean_time is infinite: no exit can be reached from the start."
    answer = Answer(
        method,
        estimates,
        notes=[note + " The integrals until exit are left out." * bool(problem.observables)],
    )
    for finding in findings:
        finding.enter(answer)
    return answer
