"""Running the methods: finite elements, paths, or the first with the second as its check."""

from __future__ import annotations

import dataclasses
from importlib import import_module
from typing import Any

from fpsolve._answer import Answer, Estimate
from fpsolve._dynamics.claims.claim import Claim, Evidence, Observation, Suspicion
from fpsolve._model.problem import Problem
from fpsolve._settings import Settings
from fpsolve._supervision import deadline


def answered(
    question: str, problem: Problem, method: str, settings: Settings, arguments: dict[str, Any]
) -> dict[str, Answer]:
    first = "paths" if method == "paths" else "pde"
    solve, evidence = getattr(method_named(first), question), evidence_for(settings, method == "both")
    claims = {"evidence": evidence} if question in ("density", "exit", "transition") else {}
    with settings.asked():
        answers = {first: solve(problem, settings=settings, **claims, **arguments)}
    if method == "both":
        own_tolerance = dataclasses.replace(settings, tol=None)
        try:
            deadline.check()
            paths = import_module("fpsolve._paths.method")
            with own_tolerance.asked():
                answers["paths"] = paths.check(
                    getattr(paths, question), problem, own_tolerance, answers[first].estimates, **arguments
                )
        except Suspicion as suspicion:
            answers[first].converged = False
            answers[first].notes.append(f"The two methods disagree. {suspicion}")
            answers["paths"] = Answer("paths", {}, False, details={"seed": settings.seed})
        except deadline.OutOfTime:
            answers["paths"] = Answer("paths", {}, False, details={"seed": settings.seed})
        for finding in (
            each for each in evidence.findings if each.is_fact and each.seen and each.seen.agrees
        ):
            answers["paths"].estimates |= {
                q: Estimate(v, 0.0) for q, v in finding.claim.quantities.items() if v
            }
    return answers


def evidence_for(settings: Settings, tests_proofs: bool = False) -> Evidence:
    """With the simulator, which is loaded only when there is a claim to test."""

    def experiment(problem: Problem, claim: Claim) -> Observation:
        try:
            deadline.check()
            return import_module("fpsolve._paths.experiments").experiment(settings, problem, claim)
        except deadline.OutOfTime:  # the claim stays open, and an answer in hand is not lost
            return Observation(None, f"{deadline.name()} ended them")

    return Evidence(experiment, tests_proofs)


def method_named(name: str) -> Any:
    return import_module("fpsolve._questions.simulated" if name == "paths" else "fpsolve._pde")
