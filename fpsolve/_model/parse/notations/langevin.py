"""Langevin's form dx/dt = f + g ξ(t), which is dx = f dt + g dW.

It is refused with that spelling, since papers differ in the strength of ξ and in the calculus.
"""

from __future__ import annotations

import copy
import re

import sympy

from fpsolve._errors import InputError
from fpsolve._model.parse import names
from fpsolve._model.parse.differentials import Differential
from fpsolve._model.parse.names import in_words, quoted
from fpsolve._model.parse.namespace import Namespace
from fpsolve._model.parse.printing import formula_text
from fpsolve._model.parse.syntax import Node

_WHITE = re.compile(r"(xi|eta|zeta|Gamma|noise|[ξηζΓ])(_\w+|\d*|[a-z])")


def refuse_white_noise(tree: Node, namespace: Namespace) -> None:
    """If the equation has an undeclared name such as xi(t), in which it is linear."""
    noises = {}
    for node in tree.walk():
        name = names.normalised(names.without_time(node.text))
        is_in_time = node.kind == "call" and [child.text for child in node.children] == ["t"]
        is_bare = node.kind == "name" and (name != node.text or name.startswith(("xi", "ξ")))
        if (is_in_time or is_bare) and _WHITE.fullmatch(name) and not namespace.declared(node):
            noises[name] = sympy.Symbol(name, real=True)
    if not noises:
        return
    widened = copy.copy(namespace)
    widened.states, widened.values = namespace.states | noises, namespace.values | noises
    try:
        value = widened.value(tree)
    except InputError:
        return
    terms = dict(value.coefficients) if isinstance(value, Differential) else {"dt": value}
    rate = terms.get("dt", sympy.S.Zero)
    if not isinstance(rate, sympy.Expr) or not rate.has(*noises.values()):
        return
    terms["dt"] = rate.xreplace(dict.fromkeys(noises.values(), sympy.S.Zero))
    # A name of its own for each, so that the equations share a noise just where they did.
    terms |= {f"dW_{name}": rate.diff(symbol) for name, symbol in noises.items()}
    if any(term.has(*noises.values()) for term in terms.values()):
        raise InputError(f"the equation is not linear in {in_words(list(noises))}. Write it as f*dt + g*dW.")
    spelling = " + ".join(f"({formula_text(term)})*{name}" for name, term in terms.items() if term != 0)
    is_multiplied = any(terms[f"dW_{name}"].has(*namespace.states.values()) for name in noises)
    calculus = ' Papers in this form mostly mean calculus = "stratonovich".' * is_multiplied
    first = next(iter(noises))
    raise InputError(
        f"{quoted(first)} is not declared. If it is white noise of correlation δ(t - s), write "
        f"{quoted(spelling, 600)}. For a correlation 2D δ(t - s), multiply dW_{first} by sqrt(2*D).{calculus}"
    )
