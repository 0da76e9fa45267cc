"""The functions that a formula may call."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import sympy
from sympy import Expr
from sympy.logic.boolalg import Boolean

from fpsolve._errors import InputError
from fpsolve._model.parse import arithmetic, hyperbolic, limits


class Function(NamedTuple):
    build: Callable[..., Expr]
    arguments: int | None = 1  # None for two or more


def where(condition: Boolean, then: Expr, otherwise: Expr) -> Expr:
    if condition in (sympy.true, sympy.false):
        return then if condition else otherwise
    # SymPy writes out each case of the conditions within this one, and compares the values.
    if len(condition.atoms(sympy.Piecewise)) > limits.INNER_CONDITIONS:
        raise InputError(
            f"a condition holds more than the limit of {limits.INNER_CONDITIONS} others as numbers. "
            "Join them with 'and' and 'or'."
        )
    try:
        return sympy.Piecewise((then, condition), (otherwise, True), evaluate=False)
    except TypeError:
        raise InputError(
            "a comparison is undefined in one case of a condition within it. Guard that case."
        ) from None


def indicator(condition: Boolean) -> Expr:
    return where(condition, sympy.S.One, sympy.S.Zero)


def compare(sign: str, left: Expr, right: Expr) -> Boolean:
    if left.is_number and right.is_number:
        return sympy.Rel(float(left), float(right), sign)
    return sympy.Rel(left, right, sign, evaluate=False)


def _elementary(symbolic: Callable[..., Expr], numeric: Callable[..., float]) -> Callable[..., Expr]:
    def build(*arguments: Expr) -> Expr:
        if all(argument.is_number for argument in arguments):
            return arithmetic.constant(numeric, arguments)
        # SymPy's rewriting is slow, and brings in real and imaginary parts.
        return symbolic(*arguments, evaluate=False)

    return build


def _exp(argument: Expr, evaluate: bool) -> Expr:
    for term in sympy.Add.make_args(argument):
        coefficient, rest = term.as_coeff_Mul()
        if isinstance(rest, sympy.log):  # a power in disguise
            arithmetic.check_exponent(coefficient)
    return sympy.exp(argument, evaluate=evaluate)


def _hyperbolic(name: str) -> Function:
    def symbolic(argument: Expr, evaluate: bool) -> Expr:
        return getattr(sympy if argument.is_real else hyperbolic, name)(argument, evaluate=evaluate)

    return Function(_elementary(symbolic, getattr(math, name)))


def _root(degree: int) -> Function:
    return Function(lambda x: arithmetic.power(x, sympy.Rational(1, degree)))


def _logarithm(base: int) -> Function:
    return Function(lambda x: FUNCTIONS["log"].build(x) / sympy.Float(math.log(base)))


def _reciprocal(name: str) -> Function:
    return Function(lambda x: arithmetic.power(FUNCTIONS[name].build(x), sympy.S.NegativeOne))


_SAME_IN_MATH = "log sin cos tan asin acos atan asinh acosh atanh erf erfc floor"
FUNCTIONS: dict[str, Function] = {
    **{n: Function(_elementary(getattr(sympy, n), getattr(math, n))) for n in _SAME_IN_MATH.split()},
    **{name: _hyperbolic(name) for name in ("sinh", "cosh", "tanh")},
    "exp": Function(_elementary(_exp, math.exp)),
    "abs": Function(_elementary(sympy.Abs, abs)),
    "sign": Function(_elementary(sympy.sign, lambda x: (x > 0) - (x < 0))),
    "atan2": Function(_elementary(sympy.atan2, math.atan2), 2),
    "min": Function(_elementary(sympy.Min, min), None),
    "max": Function(_elementary(sympy.Max, max), None),
    "sqrt": _root(2),
    "log2": _logarithm(2),
    "log10": _logarithm(10),
    "cot": _reciprocal("tan"),
    "sec": _reciprocal("cos"),
    "coth": _reciprocal("tanh"),
    "sech": _reciprocal("cosh"),
    "pow": Function(arithmetic.power, 2),
    "heaviside": Function(lambda x: indicator(compare(">=", x, sympy.S.Zero))),
    "where": Function(where, 3),
}
_ALIASES = {"ln": "log", "sgn": "sign", "√": "sqrt", "|": "abs", "Abs": "abs", "Min": "min", "Max": "max"}
_ALIASES |= {"arc" + name: "a" + name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
FUNCTIONS |= {alias: FUNCTIONS[name] for alias, name in _ALIASES.items()}
# As in np.exp, which no name of the user's hides. NumPy's min and max take an axis, and are left out.
LIBRARY = "np."
_IN_NUMPY = {
    name: name for name in FUNCTIONS if name.isalnum() and name.islower() and name not in ("min", "max")
}
_IN_NUMPY |= {"minimum": "min", "maximum": "max", "power": "pow", "fabs": "abs", "absolute": "abs"}
FUNCTIONS |= {LIBRARY + alias: FUNCTIONS[name] for alias, name in _IN_NUMPY.items()}
