"""Checks of the domain and of the coefficients in it."""

from __future__ import annotations

from sympy import Expr

from fpsolve._errors import InputError
from fpsolve._model.evaluate import vectorised
from fpsolve._model.functions import indicator
from fpsolve._model.namespace import is_condition
from fpsolve._model.problem import Problem


def check_domain(problem: Problem, with_exits: bool = True) -> list[str]:
    start = list(problem.start.values())
    for name, condition in problem.exits.items() if with_exits else ():
        if vectorised(problem, [condition])(start)[0]:
            raise InputError(f"[start]: the exit '{name}' holds there already. Start inside the domain.")
    return []


def check_initial(problem: Problem, density: Expr) -> Expr:
    return indicator(density) if is_condition(density) else density
