"""Exact algebra on formulas whose numbers are fractions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import derivative

_LONGEST = 600  # operations in a formula that is worth factoring
_HIGHEST_POWER = 24  # with higher limits more is proved, but SymPy's time grows steeply


@lru_cache(maxsize=4096)
def fraction(value: float) -> sp.Rational:
    """The number that a float stands for: 0.1 is 1/10, and 0.3333333333333333 is 1/3."""
    simple = Fraction(value).limit_denominator(10**6)
    return sp.Rational(simple if float(simple) == value else Fraction(repr(float(value))))


def exact(problem: Problem, f: sp.Basic) -> sp.Expr:
    """f with the parameters put in, and every number as a fraction."""
    values = zip(problem.parameter_symbols, problem.parameters.values(), strict=True)
    numbers = dict(values) | {n: float(n) for n in f.atoms(sp.Float)}
    return f.xreplace({key: fraction(value) for key, value in numbers.items()})


def rounded(value: float, digits: int = 12) -> sp.Rational:
    """To so many digits, or a simple fraction that is as close."""
    simple = Fraction(value).limit_denominator(10 ** (digits // 3))
    return sp.Rational(
        simple if abs(simple - value) <= 0.1 ** (digits + 1) * abs(value) else f"{value:.{digits}g}"
    )


def is_tame(f: sp.Expr) -> bool:
    """Whether expanding and factoring f will be quick."""
    powers = (power.exp for power in f.atoms(sp.Pow) if power.exp.is_Number)
    return sp.count_ops(f) <= _LONGEST and all(abs(p) <= _HIGHEST_POWER for p in powers)


@lru_cache(maxsize=256)
def factors(f: sp.Expr) -> tuple[tuple[sp.Expr, int], ...]:
    """f as a product of whole powers, with its constant first and a denominator's powers negative.

    Roots and functions count as unknowns of their own: x^(1/100) would make a polynomial of degree 100.
    """
    if not is_tame(f):
        return ((sp.S.One, 1), (f, 1))
    hidden: dict[sp.Expr, sp.Symbol] = {}
    top, bottom = sp.together(_hide(f, hidden)).as_numer_denom()
    shown = {name: part for part, name in hidden.items()}
    (lead, above), (divisor, below) = sp.factor_list(sp.expand(top)), sp.factor_list(bottom)
    powers = dict(above)
    for factor, power in below:
        powers[factor] = powers.get(factor, 0) - power
    return ((lead / divisor, 1), *((g.xreplace(shown), int(p)) for g, p in powers.items() if p))


def _hide(f: sp.Expr, hidden: dict[sp.Expr, sp.Symbol]) -> sp.Expr:
    if f.is_Symbol or f.is_Rational:
        return f
    if f.is_Add or f.is_Mul or (f.is_Pow and f.exp.is_Integer):
        return f.func(*(_hide(part, hidden) for part in f.args))
    if f.is_Pow and f.exp.is_Rational and (whole := sp.floor(f.exp)):
        return _hide(f.base, hidden) ** whole * _hide(sp.Pow(f.base, f.exp - whole), hidden)
    # No identifier has this name, and unlike a Dummy it sorts alike in every run and on every rank.
    return hidden.setdefault(f, sp.Symbol(f"part {len(hidden)}"))


def factored(f: sp.Expr) -> sp.Expr:
    return sp.Mul(*(g**power for g, power in factors(f)))


def shortest(f: sp.Expr) -> sp.Expr:
    """f, expanded or factored if that reads better."""
    if not is_tame(f):
        return f
    by_terms = sp.Add(*map(factored, sp.Add.make_args(f)))
    return min((factored(f), by_terms, sp.expand(f, log=False), f), key=_length)


def _length(f: sp.Expr) -> int:
    """Factoring turns long decimals into huge whole numbers, which read worse than a few more terms."""
    return sp.count_ops(f) + 20 * sum(abs(n.p) > 10**6 for n in f.atoms(sp.Integer))


def is_concave_and_nonpositive(f: sp.Expr, symbols: Sequence[sp.Symbol]) -> bool:
    """Whether f is a polynomial of degree at most 2 that is nowhere positive."""
    polynomial = f.as_poly(*symbols) if is_tame(f) else None
    if polynomial is None or polynomial.total_degree() > 2 or not polynomial.domain.is_Numerical:
        return False
    unit = sp.Dummy()
    form = sp.expand(unit**2 * f.xreplace({x: x / unit for x in symbols}))
    return bool(sp.hessian(form, [*symbols, unit]).is_negative_semidefinite)


def vanishes(formulas: Sequence[sp.Expr], symbols: Sequence[sp.Symbol], point: Sequence[sp.Expr]) -> bool:
    """Whether algebra shows each formula to be zero at the point."""
    values = (f.xreplace(dict(zip(symbols, point, strict=True))) for f in formulas)
    return all(v == 0 or (not v.is_Rational and v.is_finite and sp.radsimp(v).expand() == 0) for v in values)


def exact_root(
    formulas: Sequence[sp.Expr], symbols: Sequence[sp.Symbol], near: Array, scales: Array
) -> tuple[sp.Expr, ...] | None:
    """The exact common zero that `near` approximates, if it is a simple fraction or solves linear factors."""
    for point in _guesses(formulas, symbols, near, scales):
        # Even a triple root is found to a third of the digits. The proof is in `vanishes`.
        close = np.abs(np.array(point, dtype=float) - near) <= 1e-5 * (np.abs(near) + scales)
        if close.all() and vanishes(formulas, symbols, point):
            return point
    return None


def _guesses(
    formulas: Sequence[sp.Expr], symbols: Sequence[sp.Symbol], near: Array, scales: Array
) -> Iterator[tuple[sp.Expr, ...]]:
    for denominator in (10**2, 10**6):
        yield tuple(sp.Rational(Fraction(value).limit_denominator(denominator)) for value in near)
    there = dict(zip(symbols, near, strict=True))
    linear = [x for x, value in there.items() if value == 0]
    for g in (g for f in formulas for g, power in factors(f)[1:] if power > 0):
        slopes = [derivative(g, x) for x in symbols]
        if all(slope.is_number for slope in slopes):
            size = np.abs(np.array(slopes, dtype=float)) @ (np.abs(near) + scales)
            linear += [g] if abs(float(g.xreplace(there))) <= 1e-9 * size else []
    for point in sp.linsolve(linear, list(symbols)) if linear else ():
        if all(value.is_number for value in point):
            yield tuple(point)
