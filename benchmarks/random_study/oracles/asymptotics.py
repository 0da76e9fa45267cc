"""The leading term c·t^p·(log t)^q of a formula as t → ∞, in exact arithmetic.

At an infinite end t is |z|, and at a finite one it is the inverse of the distance to that end.
"""

from collections.abc import Mapping
from typing import NamedTuple

import sympy as sp

from ..formulas import COMPLEMENT, Redraw, require


class Leading(NamedTuple):
    """An exponential has an infinite power. What oscillates for ever has the coefficient NaN."""

    coefficient: sp.Expr
    power: sp.Expr = sp.S.Zero
    logarithms: sp.Expr = sp.S.Zero

    @property
    def order(self) -> tuple[sp.Expr, sp.Expr]:
        return self.power, self.logarithms

    @property
    def limit(self) -> sp.Expr:
        if self.order == (0, 0):
            return self.coefficient
        return self.coefficient * sp.oo if self.order > (0, 0) else sp.S.Zero


Approach = Mapping[sp.Symbol, Leading]


def approach(z: sp.Symbol, end: sp.Expr) -> Approach:
    """How z and 1 - z behave on the way to 0, 1 or ±∞."""
    one, small = Leading(sp.S.One), Leading(sp.S.One, -sp.S.One)
    if end.is_infinite:
        return {z: Leading(sp.sign(end), sp.S.One)}
    return {z: small, COMPLEMENT[z]: one} if end == 0 else {z: one, COMPLEMENT[z]: small}


def leading(formula: sp.Expr, way: Approach) -> Leading:
    if formula.is_Symbol:
        return way[formula]
    if formula.is_number:
        return Leading(formula, -sp.oo if formula == 0 else sp.S.Zero)
    parts = [leading(argument, way) for argument in formula.args]
    first = parts[0]
    if formula.is_Add:
        order = max(part.order for part in parts)
        total = sum(part.coefficient for part in parts if part.order == order)
        require(total != 0)
        return Leading(total, *order)
    if formula.is_Mul:
        coefficients, powers, logarithms = zip(*parts, strict=True)
        require(sum(powers) is not sp.nan)
        return Leading(sp.Mul(*coefficients), sum(powers), sum(logarithms))
    if formula.is_Pow:
        return Leading(
            first.coefficient**formula.exp, first.power * formula.exp, first.logarithms * formula.exp
        )
    return _of_function(formula.func, first)


def _of_function(function: sp.FunctionClass, argument: Leading) -> Leading:
    if argument.order == (0, 0):
        require(function(argument.coefficient) != 0)
        return Leading(function(argument.coefficient))
    require(argument.power.is_finite and argument.power != 0)
    if function is sp.log:
        return Leading(argument.power, sp.S.Zero, sp.S.One)
    if argument.power < 0:
        return Leading(sp.S.One) if function in (sp.exp, sp.cos) else argument
    sign = sp.sign(argument.coefficient)
    match function:
        case sp.exp:
            return Leading(sp.S.One, sign * sp.oo)
        case sp.sinh:
            return Leading(sign, sp.oo)
        case sp.asinh:
            return Leading(sign * argument.power, sp.S.Zero, sp.S.One)
        case sp.tanh:
            return Leading(sign)
        case sp.sin | sp.cos:
            return Leading(sp.nan)
    raise Redraw
