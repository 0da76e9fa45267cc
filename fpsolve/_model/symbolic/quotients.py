"""f/x for an f that vanishes with x, in a form that stays accurate as x tends to zero.

Where x is no plain factor, f/x is the divided difference f[0, x] = (f(x) - f(0))/x, which has a calculus of
its own: (fg)[0, x] = f[0, x] g(x) + f(0) g[0, x], and (f∘g)[0, x] = f[g(0), g(x)] g[0, x]. See W. Kahan and
R. Fateman, Symbolic computation of divided differences, ACM SIGSAM Bulletin 33, 1999.
"""

from __future__ import annotations

import functools

import sympy
from sympy import Expr, Symbol

from fpsolve._model.parse.functions import compare, where
from fpsolve._model.symbolic.calculus import partial, symbols_in

# Over a shorter step the slope at the midpoint is more accurate than the difference quotient: their
# errors are h²/24 and ε/h, which meet near h = 1e-5.
_SHORT_STEP = sympy.Rational(1, 100_000)
_UNDEFINED = (sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.AccumBounds)


@functools.lru_cache(maxsize=20_000)
def quotient(f: Expr, x: Symbol, sign: int) -> Expr | None:
    """f/x for x of the given sign, or None if f is not seen to vanish with x. It may be unbounded."""
    if f == 0 or f == x:
        return f / x
    if x not in symbols_in(f):
        return None
    if f.is_Mul:
        for k in sorted(range(len(f.args)), key=lambda k: f.args[k] != x):
            if (part := quotient(f.args[k], x, sign)) is not None:
                return partial(f, k) * part
        return None
    if f.is_Pow:
        return _of_power(f, x, sign)
    if isinstance(f, sympy.Add | sympy.Abs | sympy.Min | sympy.Max | sympy.Piecewise):
        values = [piece.expr for piece in f.args] if f.is_Piecewise else f.args
        parts = [part for value in values if (part := quotient(value, x, sign)) is not None]
        if len(parts) == len(values):
            return _rebuilt(f, parts, sign)
    at_zero = _at_zero(f, x)
    return _difference_quotient(f, x, sign) if at_zero is not None and _is_zero(at_zero) else None


def _rebuilt(f: Expr, parts: list[Expr], sign: int) -> Expr:
    if f.is_Add:
        return sympy.Add(*parts)
    if f.is_Piecewise:
        return sympy.Piecewise(*zip(parts, [piece.cond for piece in f.args], strict=True), evaluate=False)
    return sign * f.func(*[sign * part for part in parts], evaluate=False)


def _of_power(f: Expr, x: Symbol, sign: int) -> Expr | None:
    once = quotient(f.base, x, sign)
    if once is None or (f.exp.is_Number and f.exp <= 0):
        return None
    if f.exp == sympy.S.Half and (twice := quotient(once, x, sign)) is not None:
        return sign * sympy.sqrt(twice)
    return once * f.base ** (f.exp - 1)


def _at_zero(f: Expr, x: Symbol) -> Expr | None:
    try:
        value = f.xreplace({x: sympy.S.Zero})
    except (TypeError, ValueError):  # a comparison of something undefined
        return None
    return None if value.has(*_UNDEFINED, sympy.I) else value


def _is_zero(value: Expr) -> bool:
    # Expanding takes exponential time, so only a small expression is tried. The limits are arbitrary.
    small = value.count_ops() < 30 and all(abs(p.exp) < 5 for p in value.atoms(sympy.Pow) if p.exp.is_Number)
    return bool(value == 0 or (small and value.is_Add and sympy.expand_mul(value) == 0))


def _difference_quotient(f: Expr, x: Symbol, sign: int) -> Expr:
    """(f - f(0))/x without the cancellation, as in (1 - exp(-x))/x."""
    if not f.has_free(x):
        return sympy.S.Zero
    if f == x:
        return sympy.S.One
    if f.is_Add:
        return sympy.Add(*[_difference_quotient(term, x, sign) for term in f.args])
    if f.is_Mul:
        first, rest = f.as_two_terms()
        if (first_at_zero := _at_zero(first, x)) is not None and _at_zero(rest, x) is not None:
            of_first, of_rest = (_difference_quotient(factor, x, sign) for factor in (first, rest))
            return of_first * rest + first_at_zero * of_rest
    plain = (f - f.xreplace({x: sympy.S.Zero})) / x
    varying = [k for k, argument in enumerate(f.args) if argument.has_free(x)]
    kinked = isinstance(f, sympy.Abs | sympy.Min | sympy.Max | sympy.Piecewise | sympy.sign | sympy.floor)
    if kinked or f.is_Mul or len(varying) > 1 or (begin := _at_zero(f.args[varying[0]], x)) is None:
        return plain
    k = varying[0]
    relative = isinstance(f, sympy.log) or (f.is_Pow and k == 0)
    if relative and begin == 0:
        return plain if (exact := quotient(f, x, sign)) is None else exact
    inner = _difference_quotient(f.args[k], x, sign)
    midway = f.func(*f.args[:k], begin + x * inner / 2, *f.args[k + 1 :], evaluate=False)
    step = sympy.Abs(x * inner / (begin if relative else 1), evaluate=False)
    return where(compare("<", step, _SHORT_STEP), partial(midway, k) * inner, plain)
