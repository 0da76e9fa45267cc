"""The questions that paths answer, and their second opinion on the finite elements."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from fpsolve._answer import Answer, Estimate
from fpsolve._dynamics.claims.claim import Suspicion
from fpsolve._errors import SolverError
from fpsolve._model.problem import Problem
from fpsolve._paths.questions.density import density
from fpsolve._paths.questions.evolve import evolve
from fpsolve._paths.questions.exit import exit
from fpsolve._paths.questions.simulate import simulate
from fpsolve._paths.questions.transition import transition
from fpsolve._paths.sampler import Expected
from fpsolve._settings import Settings

__all__ = ["check", "density", "evolve", "exit", "simulate", "transition"]


def check(
    question: Callable[..., Answer],
    problem: Problem,
    settings: Settings,
    expected: Expected,
    **arguments: Any,
) -> Answer:
    """One of the questions, on a fraction of the usual budget. No estimate depends on `expected`.

    Raises a `Suspicion` that there is no density.
    """
    try:
        return question(problem, settings=settings, expected=expected, **arguments)
    except Suspicion:
        raise
    except SolverError as error:
        unknown = dict.fromkeys(expected, Estimate(math.nan, math.inf))
        return Answer(
            "paths", unknown, False, [f"The paths failed. {error}"], details={"seed": settings.seed}
        )
