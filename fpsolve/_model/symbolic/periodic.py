"""Formulas of states that wrap round on an interval [a, b), and so see a + (x - a) mod (b - a)."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp
from sympy.functions.elementary.trigonometric import TrigonometricFunction

from fpsolve._arrays import Array
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.regions import clauses

if TYPE_CHECKING:
    from fpsolve._model.problem import Problem

_SAMPLES = 64
_AGREED = 1e-9  # of a formula's largest value: far above rounding, and below what 3.14159 for π leaves


def intervals(problem: Problem) -> Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]]:
    """The ends of each periodic state's interval, as they were written."""
    ends = problem._model.periodic
    return {x: ends[x.name] for x in problem.symbols if x.name in ends}


def wrap(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Points (..., states) in the intervals, and by how much each coordinate was lowered."""
    turns = np.zeros(x.shape)
    for i, (low, high) in (
        (i, problem.periodic[x]) for i, x in enumerate(problem.states) if x in problem.periodic
    ):
        turns[..., i] = (high - low) * np.floor((x[..., i] - low) / (high - low))
    return x - turns, turns


@lru_cache(maxsize=1024)
def is_periodic(problem: Problem, formula: sp.Basic, x: sp.Symbol) -> bool:
    """Whether a shift by the period changes nothing, by samples. Of a condition, its surfaces count."""
    if not formula.has(x):
        return True
    waves = {wave: sp.Dummy() for wave in formula.atoms(TrigonometricFunction)}
    if formula.xreplace(waves).has(x) and not formula.has(sp.floor):  # samples could miss a narrow pulse
        return False
    parts = [formula] if isinstance(formula, sp.Expr) else [g for c in clauses(formula, problem) for g in c]
    random, i = np.random.default_rng(0), problem.symbols.index(x)
    start, (low, high) = np.array(list(problem.start.values())), problem.periodic[x.name]
    points = np.where(start == 0, 1, start) * random.uniform(0.5, 1.5, (_SAMPLES, len(start)))
    points[:, i] = random.uniform(low, high, _SAMPLES)
    shifts = np.outer([0, 1, -1], np.eye(len(start))[i] * (high - low))
    values = vectorised(problem, parts)(points + shifts[:, None], random.random(_SAMPLES))
    size = np.fmax.reduce(np.abs(values[0]), axis=0, initial=0)
    return bool((np.isclose(values[1:], values[0], rtol=0, atol=_AGREED * size, equal_nan=True)).all())


def wrapped[F: sp.Basic](problem: Problem, formula: F) -> F:
    """The formula, continued periodically from the intervals."""
    for x, (low, high) in intervals(problem).items():
        if not is_periodic(problem, formula, x):
            formula = formula.xreplace({x: x - (high - low) * sp.floor((x - low) / (high - low))})
    return formula


def lifted(problem: Problem, condition: sp.Basic, is_near: bool = False) -> sp.Basic:
    """A condition for points up to a period beyond the intervals, or if `is_near` only just beyond.

    The two ends are one point, so it holds at both if it does at either.
    """
    for x, (low, high) in intervals(problem).items():
        if not is_periodic(problem, condition, x):
            at_ends = condition.xreplace({x: low}) | condition.xreplace({x: high})
            above, below = (
                at_ends if is_near else at_ends | condition.xreplace({x: x + side * (low - high)})
                for side in (1, -1)
            )
            condition = (condition & (x >= low) & (x <= high)) | (above & (x >= high)) | (below & (x <= low))
    return condition
