"""Running the methods: finite elements, paths, or the first with the second as its check."""

from __future__ import annotations

import dataclasses
from importlib import import_module
from typing import Any

from fpsolve._answer import Answer
from fpsolve._errors import SolverError
from fpsolve._model.problem import Problem
from fpsolve._settings import Settings
from fpsolve._supervision import deadline


def answered(
    question: str, problem: Problem, method: str, settings: Settings, arguments: dict[str, Any]
) -> dict[str, Answer]:
    first = "paths" if method == "paths" else "pde"
    solve = getattr(method_named(first), question)
    with settings.asked():
        answers = {first: solve(problem, settings=settings, **arguments)}
    if method == "both":
        own_tolerance = dataclasses.replace(settings, tol=None)
        try:
            deadline.check()
            paths = method_named("paths")
            with own_tolerance.asked():
                answers["paths"] = paths.check(
                    getattr(paths, question), problem, own_tolerance, answers[first].estimates, **arguments
                )
        except deadline.OutOfTime:
            answers["paths"] = Answer("paths", {}, False, details={"seed": settings.seed})
    return answers


def method_named(name: str) -> Any:
    try:
        return import_module("fpsolve._paths.method" if name == "paths" else "fpsolve._pde")
    except ModuleNotFoundError as error:
        if str(error.name).startswith("fpsolve"):
            raise
        raise SolverError(
            f"the module {error.name} is not installed. "
            "Install fpsolve[dolfinx], or use an environment with DOLFINx 0.11."
        ) from None
