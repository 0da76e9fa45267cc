"""Values that are linear in dt and the noises, such as a*dt + b*dW."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from sympy import Expr

from fpsolve._errors import InputError
from fpsolve._model.parse import arithmetic
from fpsolve._model.parse.names import quoted


@dataclass(frozen=True)
class Differential:
    coefficients: dict[str, Expr]  # by "dt" or the name of a noise


class BareTerm(InputError):
    """Of a sum in which other terms have dt or dW."""


def bare_term(text: str) -> InputError:
    term = text.lstrip("+-− ")
    return BareTerm(
        f"the term {quoted(term)} has neither dt nor dW. Did you mean {quoted(f'({term})*dt', 100)}? "
        "Brackets let several terms share one dt."
        + " If it is the state before the step, leave it out."
        * term.isidentifier()
    )


def add(terms: Sequence[Expr | Differential], texts: Sequence[str]) -> Expr | Differential:
    if not any(isinstance(term, Differential) for term in terms):
        return arithmetic.add(terms)
    gathered = defaultdict(list)
    for term, text in zip(terms, texts, strict=True):
        if isinstance(term, Differential):
            for name, coefficient in term.coefficients.items():
                gathered[name].append(coefficient)
        elif term != 0:
            raise bare_term(text)
    return Differential({name: arithmetic.add(parts) for name, parts in gathered.items()})


def multiply(factors: Sequence[Expr | Differential], text: str) -> Expr | Differential:
    differentials = [factor for factor in factors if isinstance(factor, Differential)]
    plain = [factor for factor in factors if not isinstance(factor, Differential)]
    if not differentials:
        return arithmetic.multiply(plain)
    if len(differentials) > 1:
        raise not_linear(text)
    coefficients = differentials[0].coefficients
    return Differential({name: arithmetic.multiply([*plain, c]) for name, c in coefficients.items()})


def not_linear(text: str) -> InputError:
    return InputError(
        f"{quoted(text)} is not linear in dt and dW. Give each term one dt or one dW as a factor: "
        "for dW squared write dt, and for a second noise dW2."
    )
