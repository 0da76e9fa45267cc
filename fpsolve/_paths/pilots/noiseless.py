"""The states that no noise reaches. From a point they follow an ODE, and so have no spread at all.

Noise passes from a state to those whose drift holds it, and between the states of a wall, which reflects
them together. A jump at a rate is noise too, and any jump passes it on to the states that it changes.
"""

from __future__ import annotations

import sympy

from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import symbols_in
from fpsolve._model.symbolic.sparse import sparse_rows


def noiseless_states(problem: Problem) -> set[str]:
    rows = list(zip(problem.states, problem.drift, sparse_rows(problem.noise), strict=True))
    noisy = {
        state for state, _, noise in rows if any(not _valued(problem, f).is_zero for f in noise.values())
    }
    links = [(_states_in(problem, drift), {state}) for state, drift, _ in rows]
    walls = (
        [set(problem.states)] if problem.mesh else [_states_in(problem, w) for w in problem.walls.values()]
    )
    links += [(states, states) for states in walls]
    for jump in problem.jumps.values():
        noisy |= set() if jump.rate is None else set(jump.to)
        links.append((set().union(*(_states_in(problem, f) for f in jump.formulas)), set(jump.to)))
    while more := {state for causes, effects in links if causes & noisy for state in effects} - noisy:
        noisy |= more
    return set(problem.states) - noisy


def has_fixed_exit_time(problem: Problem) -> bool:
    watched = [_states_in(problem, condition) for condition in problem.exits.values()]
    if problem.exit_rates:
        return False
    return set().union(*watched, problem.states if problem.mesh else ()) <= noiseless_states(problem)


def _valued(problem: Problem, formula: sympy.Basic) -> sympy.Basic:
    """With the terms gone that a parameter of zero switches off."""
    zeros = zip(problem.parameter_symbols, problem.parameters.values(), strict=True)
    try:
        valued = formula.xreplace({symbol: sympy.S.Zero for symbol, value in zeros if value == 0})
    except (TypeError, ValueError):  # a branch that is not taken may divide by zero
        return formula
    return formula if valued.has(sympy.nan, sympy.zoo) else valued


def _states_in(problem: Problem, formula: sympy.Basic) -> set[str]:
    symbols = symbols_in(_valued(problem, formula))
    delayed = {problem.states[delay.state] for delay in problem.delays if delay.symbol in symbols}
    return delayed | {x.name for x in symbols if x.name in problem.start}
