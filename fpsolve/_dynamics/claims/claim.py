"""A claim, and the rule for stating one as a fact.

It is a fact if a theorem's hypotheses were checked, or if the grounds on which it was raised and simulated
paths agree. Anything less is a suspicion, and gives status 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto

from fpsolve._answer import Answer, Estimate
from fpsolve._arrays import Array
from fpsolve._errors import DoesNotExistError, SolverError
from fpsolve._model.parse.names import in_words, quoted
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import ExitProbability, QuantityOfInterest


class Cause(StrEnum):
    # Why there is no stationary density:
    ABSORPTION = auto()  # on a boundary, or at a point where the noise vanishes
    DEGENERATE_NOISE = auto()
    TRANSIENCE = auto()  # or null recurrence: the law spreads or moves for ever
    EXTINCTION = auto()
    # Why a quantity is infinite or zero:
    HEAVY_TAIL = auto()  # of the stationary law
    LONG_SURVIVAL = auto()  # paths may never exit, or the exit time has a heavy tail
    UNREACHABLE_EXIT = auto()


@dataclass(frozen=True, eq=False)
class Claim:
    cause: Cause
    states: Sequence[str]  # those that it concerns
    reason: str  # a clause, as in "x dies out"
    # The theorem if it `is_proved`, and otherwise what raised it. Empty if that was the paths themselves.
    grounds: str
    is_proved: bool = False
    advice: str = ""
    is_weak: bool = False  # whether many models with an answer give such grounds, so that they raise no doubt
    limits: Mapping[str, float] = field(default_factory=dict)  # the finite values that states tend to
    origin: Array | None = None  # a point from which it shows sooner than from the start
    is_origin_reachable: bool = True  # if that is not shown, the paths must find their own way there
    quantities: Mapping[QuantityOfInterest, float] = field(
        default_factory=dict
    )  # with the values it gives them


@dataclass(frozen=True)
class Observation:
    """What simulated paths say of a claim. `agrees` is None where they cannot see."""

    agrees: bool | None
    text: str  # a clause, as in "they came back"
    settled: bool = False  # whether they stayed within bounds


Experiment = Callable[[Problem, Claim], Observation]
_NOT_ASKED = Observation(None, "none were run")


@dataclass(frozen=True, eq=False)
class Finding:
    claim: Claim
    seen: Observation | None

    @property
    def is_fact(self) -> bool:
        agrees = self.seen and self.seen.agrees
        return agrees is not False if self.claim.is_proved else bool(agrees and self.claim.grounds)

    @property
    def is_refuted(self) -> bool:
        agrees = self.seen and self.seen.agrees
        return not self.claim.is_proved and (agrees is False or (self.claim.is_weak and not agrees))

    def text(self, fact: str, suspicion: str) -> str:
        """Sentences that begin with one of these two, and say what the evidence is."""
        claim, seen = self.claim, self.seen or _NOT_ASKED
        if not claim.grounds:
            evidence = f"That rests on simulated paths alone: {seen.text}."
        elif not self.is_fact:
            how = "contradict" if seen.agrees is False else "do not confirm"
            evidence = f"That rests on {claim.grounds}, which simulated paths {how}: {seen.text}."
        elif not claim.is_proved:
            evidence = f"Two lines of evidence agree, {claim.grounds} and simulated paths: {seen.text}."
        else:
            how = "agree" if seen.agrees else "could not check it"
            evidence = f"That is proved by {claim.grounds}." + f" Simulated paths {how}: {seen.text}." * bool(
                self.seen
            )
        return f"{fact if self.is_fact else suspicion}: {claim.reason}. {evidence} {claim.advice}".rstrip()

    @property
    def denial(self) -> str:
        return self.text("There is no stationary density", "There may be no stationary density")

    def error(self) -> DoesNotExistError | SolverError:
        """Status 3 for a fact, and 1 for a suspicion."""
        return DoesNotExistError(self.denial) if self.is_fact else Suspicion(self)

    def enter(self, answer: Answer) -> None:
        """Put the values that the claim gives into an answer. Those of a suspicion cannot be trusted."""
        claimed = {q: self.claim.quantities[q] for q in answer.estimates if q in self.claim.quantities}
        if not claimed:
            return
        for quantity, value in claimed.items():
            computed = answer.estimates[quantity].value
            answer.estimates[quantity] = (
                Estimate(value, 0.0) if self.is_fact else Estimate(computed, math.inf)
            )
        answer.converged &= self.is_fact
        names = in_words([quantity.name for quantity in claimed])
        if self.claim.cause == Cause.UNREACHABLE_EXIT:
            exits = in_words([quoted(q.exit) for q in claimed if isinstance(q, ExitProbability)])
            heads = f"Warning: the exit {exits} can never be reached", f"The exit {exits} may be out of reach"
        else:
            heads = f"{names} {'is' if len(claimed) == 1 else 'are'} infinite", f"{names} may be infinite"
        answer.notes.append(self.text(*heads))


def facts(findings: Iterable[Finding]) -> dict[QuantityOfInterest, float]:
    return {q: value for each in findings if each.is_fact for q, value in each.claim.quantities.items()}


class Suspicion(SolverError):
    """One line of evidence that there is no density. Whoever has another may catch it."""

    def __init__(self, finding: Finding) -> None:
        super().__init__(finding.denial)
        self.finding = finding


@dataclass(frozen=True)
class Evidence:
    """The simulator, handed to an analysis that cannot import it. Without one, only theorems make facts."""

    experiment: Experiment | None = None
    tests_proofs: bool = False
    findings: list[Finding] = field(default_factory=list)  # so far

    def weigh(self, problem: Problem, claim: Claim) -> Finding:
        # A second opinion compares the probability of each exit anyway.
        wanted = not claim.is_proved or (self.tests_proofs and claim.cause != Cause.UNREACHABLE_EXIT)
        finding = Finding(claim, self.experiment(problem, claim) if self.experiment and wanted else None)
        self.findings.append(finding)
        return finding

    def doubts(self, problem: Problem, claims: Iterable[Claim]) -> list[Finding]:
        """Of claims that there is no density, those that stay open. Raises for one that is a fact.

        Raises a `Suspicion` too, unless the paths settle in a law that is worth computing meanwhile.
        """
        doubts = []
        for claim in claims:
            if not self.experiment and (claim.is_weak or not claim.is_origin_reachable):
                continue
            if (finding := self.weigh(problem, claim)).is_fact:
                raise finding.error()
            if not finding.is_refuted:
                doubts.append(finding)
        for finding in (each for each in doubts if not (each.seen and each.seen.settled)):
            raise finding.error()
        return doubts
