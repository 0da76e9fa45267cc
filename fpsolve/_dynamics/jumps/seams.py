"""Where jumps leave kinks in a solution, so that a mesh should have facets there."""

from __future__ import annotations

import sympy as sp

from fpsolve._dynamics.boundaries.zeros import root_if_linear
from fpsolve._model.model import Jump
from fpsolve._model.problem import Problem
from fpsolve._model.regimes import whole
from fpsolve._model.symbolic.periodic import lifted
from fpsolve._model.symbolic.regions import clauses


def jump_seams(problem: Problem, with_exits: bool) -> list[sp.Basic]:
    """Formulas whose own switches are those places.

    They are the rates and the maps, the points from which a jump just lands in an exit, and the planes on
    which all jumps of a kind land.
    """
    symbols = {x.name: x for x in whole(problem).symbols}
    found: list[sp.Basic] = list(problem.exit_rates.values()) if with_exits else []
    for jump in problem.jumps.values():
        to = {symbols[state]: target for state, target in jump.to.items()}
        found += [*to.values(), *[jump.rate] * (jump.when is None), *_planes(problem, jump)]
        found += [condition.xreplace(to) for condition in problem.exits.values() if with_exits]
    return found


def set_seams(problem: Problem) -> list[sp.Basic]:
    """The same for exits that are sets within the domain, with their own surfaces."""
    sets = [lifted(problem, condition, is_near=True) for condition in problem.exits.values()]
    return [*sets, *jump_seams(problem, with_exits=True)]


def _planes(problem: Problem, jump: Jump) -> list[sp.Basic]:
    surfaces = [] if jump.when is None else [g for clause in clauses(jump.when, problem) for g in clause]
    roots = [{x: root_if_linear(g, x, problem.parameter_symbols)} for g in surfaces for x in problem.symbols]
    places = [{}, *(each for each in roots if None not in each.values())]
    levels = [
        (x, jump.to[x.name].xreplace(at)) for x in problem.symbols if x.name in jump.to for at in places
    ]
    return [x >= level for x, level in levels if not level.has(*problem.symbols, sp.nan, sp.zoo)]
