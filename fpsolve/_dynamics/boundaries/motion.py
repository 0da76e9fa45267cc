"""How paths move across a surface g = 0. By Itô's formula g has the drift L g and the variance 2 ∇g·D∇g."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import sympy as sp

from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.evaluate import Vectorised, vectorised


def motion(problem: Problem, functions: Sequence[sp.Expr]) -> Vectorised:
    """Each function's value, then each one's drift L g, and then each ∇g·D∇g."""
    rows = [_motion(g, problem.symbols, problem.drift, problem.covariance) for g in functions]
    return vectorised(problem, [row[k] for k in range(3) for row in rows])


@lru_cache(maxsize=1024)
def _motion(
    g: sp.Expr, states: tuple[sp.Symbol, ...], drift: tuple[sp.Expr, ...], covariance: sp.ImmutableMatrix
) -> tuple[sp.Expr, ...]:
    slopes, entries = [derivative(g, x) for x in states], covariance.todok().items()
    bend = sp.Add(*[entry * derivative(slopes[i], states[j]) for (i, j), entry in entries])
    variance = sp.Add(*[entry * slopes[i] * slopes[j] for (i, j), entry in entries])
    return g, sp.Add(*[b * slope for b, slope in zip(drift, slopes, strict=True)]) + bend / 2, variance / 2
