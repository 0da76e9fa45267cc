"""Values of a state that the exact paths never pass, although a finite step could."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import sympy
from sympy import Expr

from fpsolve._dynamics.boundaries.feller import (
    NEAR_START,
    Boundary,
    BoundaryKind,
    Ends,
    boundaries,
    nearest,
    samples,
)
from fpsolve._dynamics.boundaries.zeros import radicands, root_if_linear
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.evaluate import constant_value, vectorised

# Shares of the way from a boundary to the start: far above rounding, and far below any feature of a model.
_NEAR, _NEARER = 1e-6, 1e-9
# Between those two, a drift that grows more than this has a pole, like d^(-1/3) or stronger. A bounded one
# hardly changes, and a logarithm grows by half.
_POLE_GROWTH = 10


def clipping(problem: Problem, i: int) -> Ends:
    """The boundaries to which a state is clipped: zero for sqrt(x), and both ends for sqrt(x (1 - x)).

    Noise without a root fades too fast for a short step to overshoot, and a logarithm is never clipped.
    """
    found = [end for end in boundaries(problem)[i] if end.confines and end.kind != BoundaryKind.PERMEABLE]
    if not found or any(end.per_capita for end in found):
        return None, None
    return nearest(
        found if any(base.has(problem.symbols[i]) for base in radicands(problem.noise.row(i))) else ()
    )


def is_walled_off(problem: Problem, i: int, bound: Boundary) -> bool:
    inside = bound.value + _NEARER * (problem.start[problem.states[i]] - bound.value)
    points = samples(problem, i, inside)[NEAR_START]
    return bool(problem.mesh or vectorised(problem, problem.walls.values())(points).any())


def denominators(formulas: Iterable[Expr]) -> list[Expr]:
    """The factors whose zeros are poles of the formulas."""
    powers = {power for formula in formulas for power in formula.atoms(sympy.Pow) if power.exp.is_negative}
    factors = {f.base if f.is_Pow else f for power in powers for f in sympy.Mul.make_args(power.base)}
    return sorted(factors, key=sympy.default_sort_key)


def silencers(problem: Problem) -> list[Expr]:
    """A formula that changes sign at each zero of a state's noise, which the noise alone cannot cross."""
    zeros = (each for found in boundaries(problem) for each in found)
    return [zero.symbol - zero.root for zero in zeros if zero.kind != BoundaryKind.UNDECIDED]


def poles(problem: Problem, i: int) -> list[Expr]:
    """For each pole of the state's drift in that state alone, as in 1/x, a g that is positive behind it."""
    x, start, found = problem.symbols[i], problem.start[problem.states[i]], []
    for factor in denominators([problem.drift[i]]):
        if (root := root_if_linear(factor, x, problem.parameter_symbols)) is not None:
            value = constant_value(root, problem.parameters)
            points = samples(problem, i, value + np.array([[_NEAR], [_NEARER]]) * (start - value))
            near, nearer = vectorised(problem, [problem.drift[i]])(points[:, -1])[:, 0]
            if abs(nearer) > _POLE_GROWTH * abs(near) and nearer * (start - value) > 0:
                found.append(root - x if start > value else x - root)
    return found
