"""The series of a formula, by walking its tree with the series of its symbols.

Towards infinity a sine of the state has no limit. Given a `phase`, sin(ωx + c) is expanded along the points
x = phase + k · period, so that the caller can average over a period. Otherwise it is just O(1).
"""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import cache, reduce

import sympy as sp

from fpsolve._model.asymptotics.series import ONE, D, Indeterminate, Order, Series, total
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.evaluate import constant_value

_ARGUMENT = sp.Symbol("z", real=True)
_INVERSE = Order(a=-1.0)
_MOST_HARMONICS = 24  # frequencies in a ratio of larger whole numbers count as incommensurate


def approaching(value: float, side: int) -> Series:
    """A state at the distance d short of a lower (-1) or an upper (1) end. At infinity, d = 1/|x|."""
    if math.isinf(value):
        return Series.of([(_INVERSE, float(side))])
    return Series.of([(ONE, value), (D, -float(side))])


def period(formulas: Iterable[sp.Basic], x: sp.Symbol, values: Mapping[str, float]) -> float | None:
    """A common one of the sines and cosines whose arguments are linear in x, if there are any."""
    slopes = {derivative(wave.args[0], x) for f in formulas for wave in f.atoms(sp.sin, sp.cos)}
    steady = [slope for slope in slopes if {symbol.name for symbol in slope.free_symbols} <= values.keys()]
    frequencies = sorted({abs(constant_value(slope, values)) for slope in steady} - {0.0})
    ratios = [Fraction(each / frequencies[0]).limit_denominator(_MOST_HARMONICS) for each in frequencies]
    exact = all(math.isclose(r * frequencies[0], f) for r, f in zip(ratios, frequencies, strict=True))
    if (
        not ratios
        or not exact
        or max(ratios) * (n := math.lcm(*(r.denominator for r in ratios))) > _MOST_HARMONICS
    ):
        return None
    return 2 * math.pi * n / frequencies[0]


class Expansion:
    """Formulas as x tends to an end, with every other symbol at its value. Raises `Indeterminate`."""

    def __init__(
        self, x: sp.Symbol, series: Series, values: Mapping[str, float], phase: float | None = None
    ) -> None:
        self._x, self._values, self._phase = x, values, phase
        self._known: dict[sp.Basic, Series] = {x: series}

    def __call__(self, f: sp.Basic) -> Series:
        if f not in self._known:
            try:
                self._known[f] = self._expanded(f)
            except (OverflowError, ZeroDivisionError):
                raise Indeterminate from None
        return self._known[f]

    def holds(self, condition: sp.Basic) -> bool:
        if condition in (sp.true, sp.false):
            return bool(condition)
        if isinstance(condition, sp.And | sp.Or):
            return (all if isinstance(condition, sp.And) else any)(map(self.holds, condition.args))
        if isinstance(condition, sp.Not):
            return not self.holds(condition.args[0])
        if not isinstance(condition, sp.Ge | sp.Gt | sp.Le | sp.Lt):
            raise Indeterminate
        sign = (self(condition.gts) - self(condition.lts)).sign
        return sign > 0 or (sign == 0 and isinstance(condition, sp.Ge | sp.Le))

    def _expanded(self, f: sp.Basic) -> Series:
        if self._x not in _symbols(f):
            return Series.constant(constant_value(f, self._values))
        if not isinstance(f, sp.Expr):
            return Series.constant(self.holds(f))
        if f.is_Piecewise:
            return self(next(value for value, when in f.args if self.holds(when)))
        if f.is_Pow and self._x not in _symbols(f.exp):
            return self(f.base) ** constant_value(f.exp, self._values)
        parts = [self(argument) for argument in f.args]
        if f.is_Add:
            return total(parts)
        if f.is_Mul:
            return reduce(operator.mul, parts)
        if f.is_Pow:
            return (parts[1] * parts[0].log()).exp()
        if isinstance(f, sp.Max | sp.Min):
            wanted = 1 if isinstance(f, sp.Max) else -1
            return reduce(lambda a, b: a if (a - b).sign == wanted else b, parts)
        if len(parts) > 1:
            raise Indeterminate
        return self._function(f, parts[0])

    def _function(self, f: sp.Expr, z: Series) -> Series:
        name = type(f).__name__
        if name in ("exp", "log"):
            return z.exp() if name == "exp" else z.log()
        if name in ("Abs", "sign"):
            if name == "Abs" and not z.terms:
                return z
            return z.scaled(z.sign) if name == "Abs" else Series.constant(z.sign)
        if z.bound >= ONE and z.rest > ONE:
            return _taylor(name, z)
        if name in ("sin", "cos"):
            return self._wave(f, name, z)
        if name == "floor":
            return z + Series(rest=ONE)
        if name in ("tanh", "atan", "erf", "erfc") and not z.terms:
            return Series(rest=ONE)
        return _at_infinity(name, z)

    def _wave(self, f: sp.Expr, name: str, z: Series) -> Series:
        if self._phase is None or self._x in _symbols(derivative(f.args[0], self._x)):
            return Series(rest=ONE)
        return Series.constant(constant_value(f, {**self._values, self._x.name: self._phase}))


@cache
def _symbols(f: sp.Basic) -> frozenset[sp.Basic]:
    return frozenset(f.free_symbols)


@cache
def _derivative(name: str, n: int) -> sp.Expr:
    return derivative(_derivative(name, n - 1), _ARGUMENT) if n else getattr(sp, name)(_ARGUMENT)


def _taylor(name: str, z: Series) -> Series:
    """About the finite limit of the argument."""
    _, limit, small = z.split()
    if name == "floor" and limit % 1 == 0:
        return Series.constant(limit - (small.sign < 0))

    def coefficient(n: int) -> float:
        value = constant_value(_derivative(name, n), {_ARGUMENT.name: limit})
        if name in ("sin", "cos") and abs(value) < 1e-15 * abs(limit):  # the rounding of a multiple of π
            return 0.0
        return value / math.factorial(n)

    return small.composed(coefficient)


def _at_infinity(name: str, z: Series) -> Series:
    sign, one = z.sign, Series.constant(1.0)
    size = z.scaled(sign)
    if name == "atan":
        return Series.constant(sign * math.pi / 2) - _taylor(name, z**-1)
    if name in ("erf", "erfc"):
        return Series.of([(ONE, sign if name == "erf" else 1 - sign)], (-(z * z)).exp().bound)
    if name == "tanh":
        tail = size.scaled(-2).exp()
        return ((one - tail) / (one + tail)).scaled(sign)
    if name in ("sinh", "cosh"):
        return (z.exp() + (-z).exp().scaled(-1 if name == "sinh" else 1)).scaled(0.5)
    if name == "asinh" or (name == "acosh" and sign > 0):
        return (size + (z * z + (one if name == "asinh" else -one)) ** 0.5).log().scaled(sign)
    raise Indeterminate
