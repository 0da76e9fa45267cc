"""Claims about the exit problem that need no solve: exits out of reach, and times that are infinite."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from fpsolve._answer import Answer, Estimate
from fpsolve._dynamics.boundaries.faces import stops_of
from fpsolve._dynamics.boundaries.feller import NEVER_REACHED, ends
from fpsolve._dynamics.claims import access, on_a_line
from fpsolve._dynamics.claims.claim import Cause, Claim, Evidence, Finding, facts
from fpsolve._dynamics.claims.existence import runaway, runaways_between_jumps
from fpsolve._dynamics.claims.structure import absorbing_face
from fpsolve._dynamics.domain.checks import unreachable_exits
from fpsolve._dynamics.domain.surfaces import PartKind
from fpsolve._dynamics.survey import Survey
from fpsolve._model.parse.names import in_words
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import DECAY_RATE, MEAN_TIME, STD_TIME, ExitProbability, QuantityOfInterest
from fpsolve._model.symbolic.evaluate import constant_value

ENDLESS: dict[QuantityOfInterest, float] = {MEAN_TIME: math.inf, STD_TIME: math.inf}
_NOWHERE = "its condition holds nowhere that paths go"


def unreachable(problem: Problem, name: str, reason: str, grounds: str, is_proved: bool = False) -> Claim:
    quantities: dict[QuantityOfInterest, float] = {ExitProbability(name): 0.0}
    return Claim(Cause.UNREACHABLE_EXIT, problem.states, reason, grounds, is_proved, quantities=quantities)


def by_theory(problem: Problem, evidence: Evidence) -> tuple[list[Finding], on_a_line.Decided]:
    """From the formulas alone, for any number of states. Also what else is decided."""
    if problem.depends_on_time:  # none of the theory holds
        return [], on_a_line.Decided()
    decided, plain = on_a_line.exit_quantities(problem), unreachable_exits(problem)
    claims = [unreachable(problem, name, reason, "the formulas", True) for name, reason in plain.items()]
    claims += [c for c in decided.claims if not any(ExitProbability(name) in c.quantities for name in plain)]
    if _is_killed_steadily(problem):
        decided.finite.update(ENDLESS)
    claims += _on_remote_ends(problem, {q for claim in claims for q in claim.quantities})
    if (
        len(problem.states) > 1
        and not (problem.mesh or problem.jumps or problem.exit_rates)
        and MEAN_TIME not in decided.finite
        and not any(MEAN_TIME in c.quantities for c in claims)
    ):
        claims += islice(_traps(problem), 1)
    findings = [evidence.weigh(problem, claim) for claim in claims]
    return [finding for finding in findings if not finding.is_refuted], decided


def _on_remote_ends(problem: Problem, decided: Collection[QuantityOfInterest]) -> Iterator[Claim]:
    """An exit on an end that is never reached. Unless that end is 0, rounding would carry paths on to it."""
    found = (end for i in range(len(problem.states)) for end in ends(problem, i) if end)
    remote = {end.symbol for end in found if end.value and end.kind in NEVER_REACHED}
    for name, condition in problem.exits.items():
        is_open = (
            ExitProbability(name) not in decided and not problem.jumps and remote & condition.free_symbols
        )
        if is_open and access.never_holds(problem, condition):
            yield unreachable(problem, name, _NOWHERE, "interval arithmetic", True)


def _traps(problem: Problem) -> Iterator[Claim]:
    """A face that absorbs and holds no exit, however rarely it is reached; or else a corner of such faces."""
    found = ((i, end) for i in range(len(problem.states)) for end in ends(problem, i) if end)
    faces = {end: claim for i, end in found if (claim := absorbing_face(problem, i, end, with_exits=True))}
    corner = {end.symbol: end for end in faces}.values()
    for held in [*([end] for end in faces), *[list(corner)] * (len(corner) > 1)]:
        if not all(access.never_holds(problem, condition, held) for condition in problem.exits.values()):
            continue
        claim, limits = faces[held[0]], {end.symbol.name: end.value for end in held}
        if len(held) > 1:
            start = np.array(list(problem.start.values()))
            way = (
                start
                + (np.array(list({**problem.start, **limits}.values())) - start)
                * access.way(0.0, 1.0)[:, None]
            )
            is_near = access.is_passable(problem, way, stops_of(problem))
            reason = f"{in_words(list(limits))} are all absorbed"
            claim = replace(claim, reason=reason, is_proved=False, origin=way[-1] if is_near else None)
        reason = f"a path may never exit, as {claim.reason}"
        yield replace(
            claim, cause=Cause.LONG_SURVIVAL, reason=reason, advice="", limits=limits, quantities=ENDLESS
        )


def by_survey(survey: Survey, evidence: Evidence, decided: Collection[QuantityOfInterest]) -> list[Finding]:
    """Of the quantities that are not decided yet. What the paths refute is dropped."""
    if (problem := survey.region.whole).depends_on_time:
        return []
    findings = [] if problem.jumps else [evidence.weigh(problem, claim) for claim in _unseen(survey, decided)]
    closed = all(q in decided or q in facts(findings) for q in map(ExitProbability, problem.exit_names))
    if closed or problem.mesh or MEAN_TIME in decided:
        claim = None
    elif problem.jumps or problem.exit_rates:
        claim = next(runaways_between_jumps(survey, with_exits=True), None)
    else:
        claim = runaway(survey, with_exits=True)
    if claim and (claim.is_origin_reachable or evidence.experiment):
        reason = f"a path may never exit, as {claim.reason}"
        claim = replace(claim, cause=Cause.LONG_SURVIVAL, reason=reason, advice="", quantities=ENDLESS)
        findings.append(evidence.weigh(problem, claim))
    return [finding for finding in findings if not finding.is_refuted]


def _is_killed_steadily(problem: Problem) -> bool:
    """At a constant rate, which leaves the exit time an exponential tail."""
    constant = (f for f in problem.exit_rates.values() if f.free_symbols <= set(problem.parameter_symbols))
    return any(constant_value(rate, problem.parameters) > 0 for rate in constant)


def _unseen(survey: Survey, decided: Collection[QuantityOfInterest]) -> Iterator[Claim]:
    problem = survey.generator.problem
    for k, part in enumerate(survey.region.domain.parts):
        if (
            part.kind == PartKind.EXIT
            and ExitProbability(part.name) not in decided
            and part.name not in problem.exit_rates
            and not len(survey.sightings(k))
        ):
            is_proved = access.never_holds(problem, problem.exits[part.name])
            grounds = "interval arithmetic" if is_proved else "a search for its boundary"
            yield unreachable(problem, part.name, _NOWHERE, grounds, is_proved)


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
