"""Running the methods: finite elements, paths, or the first with the second as its check."""

from __future__ import annotations

import dataclasses
from importlib import import_module
from typing import Any

from fpsolve._answer import Answer
from fpsolve._errors import SolverError
from fpsolve._model.problem import Problem
from fpsolve._settings import Settings


def answered(
    question: str, problem: Problem, method: str, settings: Settings, arguments: dict[str, Any]
) -> dict[str, Answer]:
    first = "paths" if method == "paths" else "pde"
    answers = {first: getattr(method_named(first), question)(problem, settings=settings, **arguments)}
    if method == "both":
        own_tolerance = dataclasses.replace(settings, tol=None)
        paths = method_named("paths")
        answers["paths"] = paths.check(
            getattr(paths, question), problem, own_tolerance, answers[first].estimates, **arguments
        )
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
