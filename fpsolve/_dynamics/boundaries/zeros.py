"""Where formulas vanish, by algebra alone. Roots stay formulas, so that all of a sweep shares them."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache

import sympy as sp

from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.evaluate import vectorised


def root_if_linear(g: sp.Expr, x: sp.Symbol, parameters: Iterable[sp.Symbol]) -> sp.Expr | None:
    """The zero of g, if g is linear in x and holds nothing else but parameters."""
    if g.free_symbols.difference(parameters) != {x} or (slope := derivative(g, x)).has(x) or slope == 0:
        return None
    return -g.xreplace({x: sp.S.Zero}) / slope


def radicands(formulas: Iterable[sp.Expr]) -> list[sp.Expr]:
    """The bases of the fractional powers, which are undefined where these turn negative."""
    bases = {
        power.base for formula in formulas for power in formula.atoms(sp.Pow) if not power.exp.is_Integer
    }
    return sorted(bases, key=sp.default_sort_key)


@lru_cache(maxsize=4096)
def candidate_zeros(
    noise: tuple[sp.Expr, ...], x: sp.Symbol, parameters: tuple[sp.Symbol, ...]
) -> tuple[sp.Expr, ...]:
    """The values of x at which its row of the noise may vanish, whatever the other states are.

    They are the roots of the linear and quadratic factors in x alone, and zero, which comes last.
    """

    def roots(g: sp.Expr) -> set[sp.Expr]:
        if not g.has(x):
            return set()
        if g.is_Add and g.free_symbols.difference(parameters) == {x} and g.is_polynomial(x):
            if (root := root_if_linear(g, x, parameters)) is not None:
                return {root}
            if not derivative(derivative(g, x), x).has(x):
                return set(sp.roots(g, x))
        g = sp.factor_terms(g) if g.is_Add else g
        return set().union(*map(roots, g.args if isinstance(g, sp.Mul | sp.Pow | sp.Abs | sp.Max) else ()))

    found = set().union(*map(roots, (*noise, *radicands(noise))))
    return (*sorted(found, key=sp.default_sort_key), sp.S.Zero)


def oblique_limits(problem: Problem) -> list[sp.Expr]:
    """Factors g of several states under a square root of the noise, signed so that g < 0 at the start."""
    squares = {power.base for power in problem.noise.atoms(sp.Pow) if power.exp == sp.S.Half}
    found = {
        factor
        for square in squares
        for factor, power in square.as_powers_dict().items()
        if power == 1 and factor.is_Add and len(factor.free_symbols & set(problem.symbols)) > 1
        # One that is never negative limits nothing, and the mesher would chase its poles.
        if not all(part.is_nonnegative for part in factor.as_numer_denom())
    }
    ordered = sorted(found, key=sp.default_sort_key)
    values = vectorised(problem, ordered)(list(problem.start.values()))
    return [-g if value > 0 else g for g, value in zip(ordered, values, strict=True) if value]
