"""Guaranteed ranges of SymPy formulas over boxes: f(box) lies in F(box), the natural interval extension.

F is f with each operation replaced by its interval version (Moore, Kearfott and Cloud 2009, Introduction to
Interval Analysis).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce

import numpy as np
import scipy
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._intervals import interval
from fpsolve._intervals.interval import Interval
from fpsolve._model.symbolic.calculus import derivative

_UNDEFINED = Interval.point(np.nan)
_ODD = ("asin", "atan", "sinh", "tanh", "asinh", "atanh")  # and increasing


def _at_least(a: Interval, b: Interval) -> Interval:
    """A condition is an interval too: [1, 1] surely holds, [0, 0] surely does not, [0, 1] may."""
    return Interval(np.where(a.lo > b.hi, 1.0, 0.0), np.where(a.hi < b.lo, 0.0, 1.0))


def _piecewise(*pieces: Interval) -> Interval:
    """Values and conditions in turn; the last condition always holds."""
    result = pieces[-2]
    for value, when in zip(pieces[-4::-2], pieces[-3::-2], strict=True):
        both, cases = value.hull(result), [when.lo == 1, when.hi == 0]
        result = Interval(
            np.select(cases, [value.lo, result.lo], both.lo), np.select(cases, [value.hi, result.hi], both.hi)
        )
    return result


def _pairwise(choose: Callable[[Array, Array], Array]) -> Callable[..., Interval]:
    return lambda *xs: Interval(reduce(choose, [x.lo for x in xs]), reduce(choose, [x.hi for x in xs]))


_FUNCTIONS: dict[str, Callable[..., Interval]] = {
    "Add": lambda *terms: reduce(Interval.__add__, terms),
    "Mul": lambda *factors: reduce(Interval.__mul__, factors),
    "Pow": Interval.power,
    "Abs": abs,
    "Min": _pairwise(np.minimum),
    "Max": _pairwise(np.maximum),
    "exp": interval.exp,
    "log": lambda x: interval.rising(np.log, x),
    "sin": lambda x: interval.wave(np.sin, np.pi / 2, x),
    "cos": lambda x: interval.wave(np.cos, 0.0, x),
    "tan": interval.tan,
    **{name: partial(interval.odd, getattr(np, name)) for name in _ODD},
    "acos": lambda x: -interval.rising(lambda z: -np.arccos(z), x),
    "cosh": lambda x: interval.rising(np.cosh, abs(x)),
    "acosh": lambda x: interval.rising(np.arccosh, x),
    "erf": lambda x: interval.odd(scipy.special.erf, x),
    "erfc": lambda x: Interval.point(1.0) - interval.odd(scipy.special.erf, x),
    "sign": lambda x: Interval(np.sign(x.lo), np.sign(x.hi)),
    "floor": lambda x: Interval(np.floor(x.lo), np.floor(x.hi)),
    "GreaterThan": _at_least,
    "StrictGreaterThan": _at_least,
    "LessThan": lambda a, b: _at_least(b, a),
    "StrictLessThan": lambda a, b: _at_least(b, a),
    "And": _pairwise(np.minimum),
    "Or": _pairwise(np.maximum),
    "Not": lambda when: Interval(1 - when.hi, 1 - when.lo),
}


@cache
def constant(number: sp.Expr) -> Interval:
    """The floats next to a number, or the number itself when it is a float."""
    value = number.evalf(30)
    if not (value.is_real and value.is_finite):
        return _UNDEFINED
    nearest = float(value)
    if number.is_Rational and math.isfinite(nearest) and sp.Rational(nearest) == number:
        return Interval.point(nearest)
    return Interval(np.asarray(np.nextafter(nearest, -np.inf)), np.asarray(np.nextafter(nearest, np.inf)))


def _range(formula: sp.Expr, known: dict[sp.Expr, Interval]) -> Interval:
    if formula not in known:
        if formula.is_Atom:
            known[formula] = Interval.point(bool(formula)) if formula.is_Boolean else constant(formula)
        elif formula.is_Piecewise:
            known[formula] = _piecewise(*(_range(part, known) for pair in formula.args for part in pair.args))
        elif formula.is_Pow and formula.exp.is_Integer:
            known[formula] = _range(formula.base, known).whole_power(int(formula.exp))
        elif formula.is_Mul and formula.args[0] == -1:
            known[formula] = -_range(sp.Mul(*formula.args[1:], evaluate=False), known)
        elif type(formula).__name__ in _FUNCTIONS:
            function = _FUNCTIONS[type(formula).__name__]
            known[formula] = function(*(_range(part, known) for part in formula.args))
        else:
            known[formula] = _UNDEFINED
    return known[formula]


def enclose(formulas: Sequence[sp.Expr], symbols: Sequence[sp.Symbol], boxes: Interval) -> Interval:
    """Ranges of shape (..., formulas) over boxes of shape (..., symbols).

    A function that is not in the table counts as undefined, so nothing is ever proved about it.
    """
    known = {symbol: boxes[..., i] for i, symbol in enumerate(symbols)}
    lo, hi = np.empty((2, *boxes.lo.shape[:-1], len(formulas)))
    with np.errstate(all="ignore"):
        for k, formula in enumerate(formulas):
            value = _range(sp.sympify(formula, strict=True), known)
            lo[..., k], hi[..., k] = value.lo, value.hi
    return Interval(lo, hi)


def at_points(formula: sp.Expr, symbols: Sequence[sp.Symbol], points: Array) -> Interval:
    """The value of one formula at points, with its rounding error."""
    return enclose([formula], symbols, Interval.point(points))[..., 0]


def exact_box(point: Sequence[sp.Expr]) -> Interval:
    """A box of floats around an exact point."""
    return enclose(point, (), Interval.point(np.empty(0)))


def is_continuous(formula: sp.Expr) -> bool:
    """Whether it has no jump, which its derivative would not show."""
    return not formula.has(sp.Piecewise, sp.sign, sp.floor, sp.atan2)


def is_smooth(formula: sp.Expr) -> bool:
    """Whether it has neither a jump nor a kink."""
    return is_continuous(formula) and not formula.has(sp.Abs, sp.Min, sp.Max)


def slopes(formula: sp.Expr, symbols: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """The gradient for the mean value theorem: undefined if the formula jumps."""
    return [derivative(formula, x) if is_continuous(formula) else sp.nan for x in symbols]
