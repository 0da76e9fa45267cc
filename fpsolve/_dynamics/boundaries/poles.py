"""Poles of the drift that repel a state, as 1/x does in a Bessel process."""

from __future__ import annotations

from sympy import Expr

from fpsolve._dynamics.boundaries.feller import ends
from fpsolve._model.problem import Problem


def poles(problem: Problem, i: int) -> list[Expr]:
    """For each such pole in the state alone, a g that is positive behind it."""
    return [end.side * (end.symbol - end.root) for end in ends(problem, i) if end and end.drift_power < 0]
