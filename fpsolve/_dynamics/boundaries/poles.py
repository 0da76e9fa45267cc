"""Poles of the drift that repel a state, as 1/x does in a Bessel process.

The candidates are found by algebra. That the drift does grow there, and points back to the start, is
judged at two sampled points, and is a heuristic.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import sympy
from sympy import Expr

from fpsolve._dynamics.boundaries.feller import samples
from fpsolve._dynamics.boundaries.zeros import root_if_linear
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.evaluate import constant_value, vectorised

# Shares of the way from a boundary to the start: far above rounding, and far below any feature of a model.
_NEAR, _NEARER = 1e-6, 1e-9
# Between those two, a drift that grows more than this has a pole, like d^(-1/3) or stronger. A bounded one
# hardly changes, and a logarithm grows by half.
_POLE_GROWTH = 10


def denominators(formulas: Iterable[Expr]) -> list[Expr]:
    """The factors whose zeros are poles of the formulas."""
    powers = {power for formula in formulas for power in formula.atoms(sympy.Pow) if power.exp.is_negative}
    factors = {f.base if f.is_Pow else f for power in powers for f in sympy.Mul.make_args(power.base)}
    return sorted(factors, key=sympy.default_sort_key)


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
