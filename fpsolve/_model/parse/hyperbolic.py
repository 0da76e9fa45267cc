"""Hyperbolic functions of what SymPy cannot prove real, such as sqrt(x).

Asked whether its own tanh(sqrt(x)) is real, SymPy splits the argument into real and imaginary parts,
at a cost that is exponential in the nesting. In a formula every value is real or undefined.
"""

import sympy
from sympy import Expr


class sinh(sympy.sinh):
    is_real = True

    def fdiff(self, argindex: int = 1) -> Expr:
        return cosh(self.args[0], evaluate=False)


class cosh(sympy.cosh):
    is_positive = True

    def fdiff(self, argindex: int = 1) -> Expr:
        return sinh(self.args[0], evaluate=False)


class tanh(sympy.tanh):
    is_real = True

    def fdiff(self, argindex: int = 1) -> Expr:
        return 1 - self**2
