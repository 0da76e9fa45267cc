"""States that keep their sign, because zero is shown to be unreachable, and their logarithms."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import sympy as sp

from fpsolve._dynamics.boundaries.coordinates import Coefficients, transformed
from fpsolve._dynamics.boundaries.feller import boundaries
from fpsolve._model.problem import Problem


@lru_cache(maxsize=16)
def kept_signs(problem: Problem) -> tuple[int, ...]:
    """The sign of each state whose drift and noise vanish in proportion to it, and 0 for the others.

    A state that starts at zero gets 0 too: see `stuck_at_zero`.
    """
    proportional = _proportional(problem)
    return tuple(int(np.sign(start)) * (state in proportional) for state, start in problem.start.items())


def stuck_at_zero(problem: Problem) -> tuple[str, ...]:
    """The states that start at zero and never leave it."""
    proportional = _proportional(problem)
    return tuple(state for state, start in problem.start.items() if start == 0 and state in proportional)


@lru_cache(maxsize=16)
def log_coefficients(problem: Problem) -> Coefficients:
    """The drift and noise of u = log|x| for the states that keep their sign, and u = x for the others."""
    signs = zip(problem.symbols, kept_signs(problem), strict=True)
    return transformed(problem, tuple(x if sign else sp.S.One for x, sign in signs))


def _proportional(problem: Problem) -> set[str]:
    states = zip(problem.states, boundaries(problem), strict=True)
    return {state for state, found in states for boundary in found if boundary.per_capita}
