"""Checks of the start, of the domain, and of the coefficients in it."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import sympy
from sympy import Expr

from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.signs import kept_signs
from fpsolve._dynamics.domain.hazard_search import HazardSearch
from fpsolve._dynamics.jumps.checks import check_jumps, periodic_warnings
from fpsolve._dynamics.jumps.departures import in_each_regime
from fpsolve._errors import InputError
from fpsolve._model.meshes.region import MeshRegion
from fpsolve._model.meshes.simplex import bulged
from fpsolve._model.parse.functions import indicator
from fpsolve._model.parse.names import blame, point_text, quoted
from fpsolve._model.parse.namespace import is_condition
from fpsolve._model.problem import Problem
from fpsolve._model.regimes import diffusing, label
from fpsolve._model.symbolic.evaluate import constant_value, vectorised
from fpsolve._model.symbolic.regions import clauses

_ROUNDING = 1e-12  # relative, after a few thousand operations


def check_domain(problem: Problem, with_exits: bool = True) -> list[str]:
    """Refuse a start outside the domain and a hazard inside it. Returns warnings about exits."""
    search = HazardSearch(problem, with_exits)
    origin = _checked_start(problem, search)
    if search.hazards.guards and diffusing(problem):
        _interior_points(problem, search, origin)
    if problem.jumps:
        _check_other_regimes(problem, with_exits)
        check_jumps(problem, with_exits)
    causes = unreachable_exits(problem) if with_exits else {}
    return periodic_warnings(problem) + [
        f"Warning: the exit {quoted(name)} can never be reached: {cause}." for name, cause in causes.items()
    ]


def _check_other_regimes(problem: Problem, with_exits: bool) -> None:
    for other in in_each_regime(problem, with_exits)[1:] if diffusing(problem) and not problem.delays else ():
        search = HazardSearch(other, with_exits)
        if search.hazards.guards and search.inside(search.start):
            with blame(f"with {label(problem, other.regime)}"):
                if search.hazards.at(search.start):
                    raise search.hazards.refusal(search.start)
                search.explore(search.start)


def check_initial(problem: Problem, formula: Expr) -> Expr:
    """The initial density that a formula or a condition stands for."""
    density = indicator(formula) if is_condition(formula) else formula
    if density == 0 or not density.free_symbols <= {*problem.symbols, *problem.parameter_symbols}:
        raise InputError("this is no density. Write a formula of the states that is positive somewhere.")
    search = HazardSearch(problem, with_exits=True)
    points = _interior_points(problem, search, _checked_start(problem, search))
    values = vectorised(problem, [density])(points)[:, 0]
    if values.min() < -_ROUNDING * abs(values).max() or np.isnan(values[0]):
        place = point_text(points[np.argmax(~(values >= 0))], problem.states)
        raise InputError(f"the density is negative or NaN at {place}, inside the domain. Write max(..., 0).")
    return density


def _interior_points(problem: Problem, search: HazardSearch, origin: Array) -> Array:
    if not problem.mesh:
        return search.explore(origin)
    mesh, corners = problem.mesh, problem.mesh.cells.shape[1]
    centres = mesh.vertices[mesh.cells].mean(axis=1)
    if mesh.is_curved:
        centres += bulged(np.full((1, corners), 1 / corners), mesh.bulges_of(mesh.cells))[:, 0]
    if (hazard := search.hazards.at(centres)).any():
        raise search.hazards.refusal(centres[np.argmax(hazard)])
    return centres


def _checked_start(problem: Problem, search: HazardSearch) -> Array:
    """The start, or a point next to it if it lies on a wall."""
    start, place = search.start, point_text(search.start, problem.states)
    if problem.mesh:
        _check_in_mesh(problem.mesh, start, place)
    nearby = start + np.vstack([0 * start, search.directions()]) * np.maximum(_ROUNDING * abs(start), 1e-30)
    holding, inside = search.holding(start), search.inside(nearby)
    if holding[: len(holding) - len(problem.walls)].any() or not inside.any():
        key = list(search.boundaries)[np.argmax(holding)]
        if key.startswith("[jumps]"):
            raise InputError(f"[start]: {place} lies in the set of {key}. Start where that jump lands.")
        around = start + search.directions()[:, None] * np.geomspace(1e-12, 1e12, 4000)[:, None]
        if search.inside(around).any() or search.inside(search.cast(start[None])).any():
            raise InputError(
                f"[start]: {place} is outside the domain, since {key} holds there. Start where no exit "
                "or wall holds: each condition describes the outside."
            )
        raise InputError(
            f"[start]: {place} is outside the domain, since {key} holds there, and the domain seems to be "
            "empty: an exit or a wall holds at every point tried. Check the direction of each inequality."
        )
    search.hazards.check_start(start)
    return np.asarray(nearby[np.argmax(inside)])


def _check_in_mesh(mesh: MeshRegion, start: Array, place: str) -> None:
    cell, weights = mesh.locate(start)
    if weights.min() < -_ROUNDING:
        low, high = point_text(mesh.vertices.min(axis=0)), point_text(mesh.vertices.max(axis=0))
        raise InputError(f"[start]: {place} is outside the mesh, from {low} to {high}. Start inside it.")
    support = mesh.cells[cell, weights > _ROUNDING]
    for facet in np.flatnonzero(np.isin(mesh.facets, support).sum(axis=1) == len(support)):
        if (name := mesh.facet_names[facet]) in mesh.exits:
            raise InputError(f"[start]: {place} is on the exit {quoted(name)}. Start inside the mesh.")


@lru_cache(maxsize=16)
def unreachable_exits(problem: Problem) -> dict[str, str]:
    """Those that algebra shows, each with its cause."""
    signs = dict(zip(problem.symbols, kept_signs(problem), strict=True))
    signed = {x: sign * sympy.Symbol(x.name, positive=True) for x, sign in signs.items() if sign}
    values = dict(zip(problem.parameter_symbols, map(sympy.Float, problem.parameters.values()), strict=True))
    boundaries = {name: clauses(when, problem) for name, when in {**problem.exits, **problem.walls}.items()}
    barriers = [(name, part[0]) for name, parts in boundaries.items() for part in parts if len(part) == 1]

    def obstacle(g: Expr) -> str | None:
        # The pairs grow as the square. A path may jump over a barrier, or go round it.
        for name, barrier in () if len(barriers) >= 50 or problem.jumps or problem.periodic else barriers:
            gap = barrier - g
            if gap.free_symbols <= values.keys() and constant_value(gap, problem.parameters) > 0:
                return f"it lies behind {quoted(name)}"
        terms = [term.as_coeff_Mul()[1] for term in sympy.Add.make_args(g)]
        if any(term.has(sympy.Add, sympy.Function) for term in terms):  # SymPy may think long about these
            return None
        if g.xreplace(values).is_negative:
            return "its condition never holds"
        if g.xreplace(values | signed).is_negative:
            state = min(x.name for x in g.free_symbols & signed.keys())
            return f"{state} keeps its sign and never gets to zero, so use a small threshold"
        return None

    found = {n: "its rate is zero" for n, rate in problem.exit_rates.items() if rate.xreplace(values).is_zero}
    for name in (name for name in problem.exits if name not in problem.exit_rates):
        causes = [next(filter(None, map(obstacle, clause)), None) for clause in boundaries[name]]
        if all(causes):
            found[name] = str(causes[0]) if causes else "its condition never holds"
    return found
