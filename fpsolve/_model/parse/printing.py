"""SymPy to the text of a formula, so that expressions pass the same checks as files do."""

from __future__ import annotations

import math
import numbers
from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from fpsolve._errors import InputError
from fpsolve._model.parse.names import quoted


class _Printer(StrPrinter):
    def _print_Float(self, number: sympy.Float) -> str:
        return repr(float(number))

    def _print_NumberSymbol(self, constant: sympy.Expr) -> str:
        # By value, since pi and E may be the user's own names.
        return repr(float(constant))

    _print_Pi = _print_Exp1 = _print_GoldenRatio = _print_EulerGamma = _print_NumberSymbol

    def _print_ImaginaryUnit(self, unit: sympy.Expr) -> str:
        raise InputError("the expression holds the imaginary unit. Use sympy.Symbol('I') for a name.")

    def _print_Piecewise(self, pieces: sympy.Piecewise) -> str:
        *earlier, (last, otherwise) = pieces.args
        if otherwise != sympy.true:
            raise InputError("a Piecewise expression must end with the condition True.")
        opened = "".join(f"where({self._print(when)}, {self._print(then)}, " for then, when in earlier)
        return opened + self._print(last) + ")" * len(earlier)

    def _print_Heaviside(self, step: sympy.Heaviside) -> str:
        return f"heaviside({self._print(step.args[0])})"


def formula_text(formula: Any) -> str:
    """Text, a number or a SymPy expression, as text."""
    if isinstance(formula, str):
        return formula
    if isinstance(formula, sympy.Basic):
        return str(_Printer().doprint(formula))
    if isinstance(formula, numbers.Real) and not isinstance(formula, bool):
        if isinstance(formula, numbers.Rational):
            return str(formula)
        if not math.isfinite(formula):
            raise InputError(f"the value is {formula}. Give a finite number.")
        return repr(float(formula))
    raise InputError(f"{quoted(formula)} is neither a number nor a formula. Write a formula in quotes.")
