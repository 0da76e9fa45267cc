"""The problem, typeset."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from html import escape
from itertools import islice
from typing import TYPE_CHECKING

import sympy

from fpsolve._model.parse.names import printable
from fpsolve._model.symbolic.sparse import sparse_rows
from fpsolve._results.core.solution import Solution
from fpsolve._results.report.mathml import differential, factor, name, number, operator, signed, typeset

if TYPE_CHECKING:
    from fpsolve._model.model import Jump
    from fpsolve._model.problem import Problem

_LONGEST = 600  # nodes of a formula; definitions are written out, and may multiply
_TOO_LONG = "too long to typeset; see the problem file below"


def problem_html(result: Solution) -> str:
    """The Itô equations as they were solved, and everything else that defines the problem."""
    problem = result.problem
    lines = {"Itô equations": "".join(f"<div>{_equation(problem, i)}</div>" for i in result._columns)}
    lines["Jumps"] = "".join(_jump(key, jump) for key, jump in problem.jumps.items())
    lines["Periodic states"] = ", &nbsp;".join(
        _math(number(low), operator("≤"), name(state), operator("<"), number(high))
        for state, (low, high) in problem.periodic.items()
    )
    lines["Parameters"] = _values(problem.parameters)
    lines["Start"] = _values(problem.start)
    if initial := result.details.get("initial"):
        lines["Initial density"] = _math(operator("∝"), typeset(problem.formula(initial)))
    if problem.mesh:
        lines["Domain"] = f"A given mesh of {len(problem.mesh.cells):,} cells"
    exits = result._exits_heading
    conditions = {key: condition for key, condition in problem.exits.items() if key not in problem.exit_rates}
    lines[exits] = _named(conditions) or _listed(problem.mesh.exits if problem.mesh else ())
    lines[exits] += _named(problem.exit_rates, "at the rate ")
    lines["Walls"] = _named(problem.walls) or _listed(problem.mesh.walls if problem.mesh else ())
    lines["Observables"] = _named(problem.observables)
    lines["Lyapunov functions"] = _named(problem.lyapunov)
    entries = "".join(f"<dt>{title}</dt><dd>{body}</dd>" for title, body in lines.items() if body)
    source = "\n".join(map(printable, problem.files()["problem.toml"].decode().split("\n")))
    return (
        f"<dl>{entries}</dl><details><summary>The problem file</summary><pre>{escape(source)}</pre></details>"
    )


def _math(*parts: str) -> str:
    return f'<math displaystyle="true">{"".join(parts)}</math>'


def _fits(formula: sympy.Basic) -> bool:
    return next(islice(sympy.preorder_traversal(formula), _LONGEST, None), None) is None


def _equation(problem: Problem, index: int) -> str:
    count = problem.noise.shape[1]
    terms = [(problem.drift[index], "t")] if problem.drift[index] != 0 else []
    terms += [(c, f"W{j + 1}" if count > 1 else "W") for j, c in sparse_rows(problem.noise)[index].items()]
    left = differential(problem.states[index]) + operator("=")
    if not all(_fits(coefficient) for coefficient, _ in terms):
        return f"{_math(left)} {_TOO_LONG}"
    parts: list[str] = []
    for coefficient, driver in terms:
        sign, rest = signed(coefficient, first=not parts)
        parts.append(sign + ("" if rest == 1 else factor(rest)) + differential(driver))
    # One element a term, so that a long equation can break between terms; the empty row keeps signs binary.
    first, *others = parts or [number(0)]
    return "<wbr>".join([_math(left, first), *(_math("<mi></mi>", part) for part in others)])


def _values(values: Mapping[str, float]) -> str:
    return ", &nbsp;".join(_math(name(key), operator("="), number(value)) for key, value in values.items())


def _formula(f: sympy.Basic, *before: str) -> str:
    return _math(*before, typeset(f)) if _fits(f) else _TOO_LONG


def _named(formulas: Mapping[str, sympy.Basic], words: str = "") -> str:
    return "".join(f"<div>{_listed([key])}: &nbsp;{words}{_formula(f)}</div>" for key, f in formulas.items())


def _jump(key: str, jump: Jump) -> str:
    cause = f"{'at the rate' if jump.when is None else 'when'} {_formula(jump.formulas[0])}"
    moves = ", &nbsp;".join(_formula(f, name(state), operator("→")) for state, f in jump.to.items())
    return f"<div>{_listed([key])}: &nbsp;{cause}, &nbsp;{moves}</div>"


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f"<code>{escape(printable(text))}</code>" for text in names)
