"""A second opinion on the finite elements, for a fraction of the usual budget."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from fpsolve._answer import Answer, Estimate
from fpsolve._errors import DoesNotExistError, SolverError
from fpsolve._model.problem import Problem
from fpsolve._paths.questions.density import density
from fpsolve._paths.questions.evolve import evolve
from fpsolve._paths.questions.exit import exit
from fpsolve._settings import Settings


def check(
    question: str, problem: Problem, settings: Settings, expected: Mapping[str, Estimate], **arguments: Any
) -> Answer:
    """`expected` serves only to give up early; no estimate depends on it."""
    try:
        if question == "exit":
            return exit(problem, settings, is_check=True, expected=expected)
        if question == "density":
            return density(problem, settings, is_check=True)
        return evolve(problem, settings=settings, is_check=True, **arguments)
    except (DoesNotExistError, SolverError) as error:
        unknown = dict.fromkeys(expected, Estimate(math.nan, math.inf))
        return Answer(
            "paths", unknown, False, [f"The paths found otherwise. {error}"], details={"seed": settings.seed}
        )
