"""SymPy's arithmetic, kept real, finite and quick.

Left alone, SymPy works out 9^9^9 exactly, and answers log(-1) with a complex number.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import sympy
from sympy import Expr

from fpsolve._errors import InputError
from fpsolve._model.parse import limits
from fpsolve._model.parse.names import quoted

_EXACT_BITS = 128  # longer fractions become floating-point numbers
_EXACT_ROOT = 12  # and so do exponents with a larger denominator


def number(text: str) -> Expr:
    """The exact value of a literal, so that 0.1 + 0.2 - 0.3 cancels."""
    if "/" in text:
        return sympy.Rational(Fraction(text))
    value = float(text)
    if math.isinf(value) or (value == 0 and text.lower().partition("e")[0].strip("+-0.")):
        raise InputError(f"the number {quoted(text)} is out of range. Keep within 1e-308 to 1e308.")
    return _tamed(sympy.Rational(Fraction(repr(value))))


def constant(function: Callable[..., float], arguments: Sequence[Expr]) -> Expr:
    """A function of numbers, in floating point."""
    values = [float(argument) for argument in arguments]
    try:
        value = float(function(*values))
    except (ValueError, OverflowError, ZeroDivisionError):
        value = math.nan
    if not math.isfinite(value):
        shown = ", ".join(f"{v:g}" for v in values)
        raise InputError(f"{function.__name__}({shown}) is not a finite real number. Correct the constant.")
    return sympy.Integer(int(value)) if value.is_integer() and abs(value) < 2**53 else sympy.Float(value)


def add(terms: Sequence[Expr]) -> Expr:
    return _tamed(sympy.Add(*terms))


def multiply(factors: Sequence[Expr]) -> Expr:
    return _tamed(sympy.Mul(*factors))


def power(base: Expr, exponent: Expr) -> Expr:
    if not exponent.is_number:
        if base.is_number and float(base) <= 0:
            raise InputError(f"a varying power of {float(base):g} is not a real number. Use a positive base.")
        return base**exponent
    check_exponent(exponent)
    if base == 0 and float(exponent) < 0:
        raise InputError("the formula divides by zero. Correct the denominator.")
    if not (exponent.is_Rational and exponent.q <= _EXACT_ROOT):
        exponent = sympy.Float(float(exponent))
    if base.is_number:
        rounded = constant(math.pow, [base, exponent])
        if not (base.is_Rational or base is sympy.pi) or exponent.is_Float:
            return rounded
    return _tamed(base**exponent)


def check_exponent(exponent: Expr) -> None:
    if abs(float(exponent)) > limits.EXPONENT:
        raise InputError(
            f"the exponent {float(exponent):g} is past the limit of {limits.EXPONENT}. Use a smaller power."
        )


def _tamed(expression: Expr) -> Expr:
    """The same value, with a leading number that a double can hold."""
    if expression.is_Add:
        terms = [_tamed(term) for term in expression.args]
        return expression if tuple(terms) == expression.args else sympy.Add(*terms)
    for factor in sympy.Mul.make_args(expression):
        if factor.is_Pow and factor.exp.is_Number:
            check_exponent(factor.exp)
    coefficient, rest = expression.as_coeff_Mul()
    value = float(coefficient)
    if not math.isfinite(value) or (value == 0 and not coefficient.is_zero):
        raise InputError("a constant in the formula is out of range. Keep within 1e-308 to 1e308.")
    if coefficient.is_Rational and max(abs(coefficient.p), coefficient.q).bit_length() > _EXACT_BITS:
        return sympy.Float(value) * rest
    return expression
