"""SymPy formulas as operations on lanes. No name of the user's reaches the generated code."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import sympy
from sympy import Basic, Expr, Symbol

from fpsolve._errors import InputError
from fpsolve._model.parse.names import quoted
from fpsolve._model.symbolic.calculus import symbols_in
from fpsolve._paths.vector import elementary
from fpsolve._paths.vector.lanes import Mask, Real, all_of, any_of, at_least, at_most, intrinsic, total, where

_LONG_SUM = 16  # terms. In a shorter sum there is little to share, and each addition fuses with a product.


def _piecewise(*pieces: tuple[Real, Mask]) -> Real:
    result = Real.of(math.nan)
    for value, condition in reversed(pieces):
        result = where(condition, value, result)
    return result


# These rarer functions are called one lane at a time.
_IN_C_LIBRARY = "asin acos atan atan2 sinh cosh asinh acosh atanh erf erfc"
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(Real.make, f"library {name}") for name in _IN_C_LIBRARY.split()},
    "exp": elementary.exp,
    "sin": elementary.sin,
    "cos": elementary.cos,
    "tanh": elementary.tanh,
    "tan": lambda x: elementary.sin(x) / elementary.cos(x),
    "cot": lambda x: elementary.cos(x) / elementary.sin(x),
    "coth": lambda x: 1 / elementary.tanh(x),
    "Abs": abs,
    "sign": lambda x: where(x > 0, 1, where(x < 0, -1, 0)),
    "Heaviside": lambda x, middle: where(x > 0, 1, where(x < 0, 0, middle)),
    "floor": lambda x: intrinsic("floor", x),
    "ceiling": lambda x: intrinsic("ceil", x),
    "Min": lambda *values: functools.reduce(at_most, values),
    "Max": lambda *values: functools.reduce(at_least, values),
    "Piecewise": _piecewise,
    "ExprCondPair": lambda value, condition: (value, condition),
    "And": lambda *masks: all_of(masks),
    "Or": lambda *masks: any_of(masks),
    "Not": operator.invert,
    "ITE": lambda condition, yes, no: (condition & yes) | (~condition & no),
    "LessThan": operator.le,
    "StrictLessThan": operator.lt,
    "GreaterThan": operator.ge,
    "StrictGreaterThan": operator.gt,
    "Equality": Real.equals,
    "Unequality": lambda a, b: ~a.equals(b),
}


class Constants:
    """Formulas in the parameters alone. They are evaluated before a run, so new values compile nothing."""

    def __init__(self, first_slot: int) -> None:
        self.first_slot = first_slot
        self.slots: dict[Expr, int] = {}

    def __getitem__(self, formula: Expr) -> Real:
        if formula.is_number:
            return Real.of(float(formula) if formula.is_extended_real else math.nan)
        return Real.uniform(self.slots.setdefault(formula, self.first_slot + len(self.slots)))


class Evaluator:
    """Evaluates formulas at given values of the variables; `logs` has those logarithms that are known.

    Roots and logarithms take a negative argument as zero, since a step may overshoot a boundary.
    """

    def __init__(
        self, values: Mapping[Symbol, Real], logs: Mapping[Symbol, Real], constants: Constants
    ) -> None:
        self.variables = frozenset(values)
        self.logs = logs
        self.constants = constants
        self.known: dict[Basic, Any] = {**values, sympy.true: Mask.of(1), sympy.false: Mask.of(0)}

    def __call__(self, formula: Basic) -> Real:
        """The value of a formula, or 0 and 1 for a condition."""
        value = self._value(formula)
        return where(value, 1, 0) if isinstance(value, Mask) else value

    def _value(self, node: Basic) -> Any:
        if node not in self.known:
            self.known[node] = self._evaluate(node)
        return self.known[node]

    def _is_constant(self, node: Basic) -> bool:
        return isinstance(node, Expr) and self.variables.isdisjoint(symbols_in(node))

    def _evaluate(self, node: Basic) -> Any:
        if self._is_constant(node):
            return self.constants[node]
        if node.is_Add or node.is_Mul:
            constant = self.constants[node.func(*filter(self._is_constant, node.args))]
            varying = [term for term in node.args if not self._is_constant(term)]
            if node.is_Add and len(varying) > _LONG_SUM:
                return constant + _pairwise([self(term) for term in sorted(varying, key=_place_in_sum)])
            if node.is_Add:
                return total([constant, *map(self, varying)])
            return self._product(varying) * constant
        if node.is_Pow:
            return self._power(node.base, node.exp)
        if isinstance(node, sympy.log):
            return self._log(node.args[0])
        if type(node).__name__ not in _OPERATIONS:
            raise InputError(
                f"{quoted(node)} cannot be simulated. Write it with the functions in the manual."
            )
        return _OPERATIONS[type(node).__name__](*map(self._value, node.args))

    def _product(self, factors: list[Expr]) -> Real:
        """With one division at most, which other products over the same denominator share."""
        below = [f for f in factors if f.is_Pow and f.exp.is_Integer and f.exp < 0]
        denominator = math.prod((self._power(f.base, -f.exp) for f in below), start=Real.of(1))
        return math.prod((self(f) for f in factors if f not in below), start=Real.of(1)) * (1 / denominator)

    def _log(self, argument: Expr) -> Real:
        return self.logs[argument] if argument in self.logs else elementary.log(at_least(self(argument), 0))

    def _power(self, base: Expr, exponent: Expr) -> Real:
        # Up to the power 64, squaring takes at most ten products, fewer than exp and log do.
        if exponent.is_Number and float(2 * exponent).is_integer() and abs(exponent) <= 64:
            whole, half = divmod(abs(int(2 * exponent)), 2)
            power = _whole_power(self(base), whole)
            if half:
                power = power * elementary.sqrt(at_least(self(base), 0))
            return power if exponent > 0 else 1 / power
        if base in self.logs:
            # A derivative lowers the exponent by one, and can then share the exponential.
            whole, rest = exponent.as_coeff_Add()
            if whole.is_Integer and whole != 0 and rest != 0:
                return self._power(base, rest) * self._power(base, whole)
            return elementary.exp(self(exponent) * self.logs[base])
        return _general_power(self(base), self(exponent))


@functools.lru_cache(maxsize=1 << 16)
def _place_in_sum(term: Expr) -> tuple[int, list[str]]:
    """The same whatever the term's numerical factor."""
    return len(symbols_in(term)), sorted(x.name for x in symbols_in(term))


def _pairwise(terms: list[Real]) -> Real:
    """Two such sums of n terms that differ in one share all but log n additions, as in a mean field."""
    while len(terms) > 1:
        terms = [total(terms[k : k + 2]) for k in range(0, len(terms), 2)]
    return terms[0]


def _whole_power(x: Real, exponent: int) -> Real:
    if exponent < 2:
        return x if exponent else Real.of(1)
    root = _whole_power(x, exponent // 2)
    return root * root * x if exponent % 2 else root * root


def _general_power(base: Real, exponent: Real) -> Real:
    """A parameter may be a whole number, and then a negative base counts."""
    whole = intrinsic("floor", exponent).equals(exponent)
    odd = whole & ~intrinsic("floor", exponent * 0.5).equals(exponent * 0.5)
    size = elementary.exp(exponent * elementary.log(where(whole, abs(base), at_least(base, 0))))
    return where(exponent.equals(0), 1, where(odd & (base < 0), -size, size))
