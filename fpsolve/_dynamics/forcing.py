"""How a model changes with time: when its formulas jump, and how fast they vary. No step may pass either."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import sympy as sp

from fpsolve._arrays import ROUNDING, Array
from fpsolve._dynamics.boundaries.faces import stops_of
from fpsolve._model.problem import TIME, Problem
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.regions import clauses
from fpsolve._model.symbolic.sparse import nonzero

GRID = 1 << 15  # a smooth pulse that is far shorter than one of so many parts of the run may be missed
_FOLLOWED = 0.1  # of a formula's variation within a step, by which its interpolant may miss it


def formulas_of(problem: Problem) -> list[sp.Basic]:
    """The coefficients, rates, targets and observables."""
    of_jumps = [f for jump in problem.jumps.values() for f in jump.formulas if f is not jump.when]
    found = [*problem.drift, *nonzero(problem.noise), *problem.exit_rates.values(), *of_jumps]
    return [*found, *problem.observables.values()]


def _timed(problem: Problem) -> list[sp.Basic]:
    surfaces = [g for stop in stops_of(problem) for clause in clauses(stop, problem) for g in clause]
    return [formula for formula in (*formulas_of(problem), *surfaces) if formula.has(TIME)]


def switches(problem: Problem, formulas: Iterable[sp.Basic]) -> list[sp.Expr]:
    """The functions at whose zeros the formulas jump, and the floors, which jump by themselves."""
    found: set[sp.Expr] = set()
    for formula in formulas:
        found |= {g for rel in formula.atoms(sp.Rel) for clause in clauses(rel, problem) for g in clause}
        found |= {node.args[0] for node in formula.atoms(sp.sign, sp.Heaviside)} | formula.atoms(sp.floor)
    return sorted(found, key=sp.default_sort_key)


def switching_times(problem: Problem, until: float) -> Array:
    """At which a formula jumps. Each is just past its jump."""
    grid, times = np.linspace(0, until, GRID + 1), [np.zeros(0)]
    for g in switches(problem, _timed(problem)):
        if g.free_symbols - set(problem.parameter_symbols) != {TIME}:
            continue
        switch = g if isinstance(g, sp.floor) else g > 0
        states = along(problem, [switch], TIME, grid)[:, 0]
        (changes,) = np.nonzero(states[1:] != states[:-1])
        before, after = grid[changes], grid[changes + 1]
        for _ in range(45):  # bisection, to 2^-60 of the run
            middle = (before + after) / 2
            same = along(problem, [switch], TIME, middle)[:, 0] == states[changes]
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        times.append(after)
    return np.unique(np.concatenate(times))


def time_scale(problem: Problem, until: float) -> float:
    """On which formulas oscillate, or on which a smooth pulse passes."""
    return variation_scale(problem, _timed(problem), TIME, 0.0, until)


def variation_scale(problem: Problem, formulas: Sequence[sp.Basic], x: sp.Symbol, *ends: float) -> float:
    """The least ∫|f'| / ∫|f''| over x, which is 1/ω for sin ωx."""
    if not (slopes := [derivative(f, x) for f in formulas if isinstance(f, sp.Expr) and f.has(x)]):
        return math.inf
    grid, bends = np.linspace(*ends, GRID + 1)[1:], [derivative(f, x) for f in slopes]  # type: ignore[call-overload]
    with np.errstate(all="ignore"):
        first, second = (np.nansum(abs(along(problem, each, x, grid)), axis=0) for each in (slopes, bends))
        return min((float(ratio) for ratio in first / second if ratio > 0), default=math.inf)


def along(problem: Problem, formulas: Sequence[sp.Basic], x: sp.Symbol, values: Array) -> Array:
    """As the time or one state varies. The others are near the start, but off any zero that it lies on."""
    points = np.tile([1.01 * value or 0.01 for value in problem.start.values()], (len(values), 1))
    if x != TIME:
        points[:, problem.symbols.index(x)] = values
    return vectorised(problem, formulas)(points, values if x == TIME else 0.0)


def of_time_alone(problem: Problem, formula: sp.Basic) -> Iterator[sp.Basic]:
    """The largest such parts of it."""
    if isinstance(formula, sp.Expr) and formula.has(TIME) and not formula.has(*problem.symbols):
        yield formula
    else:
        yield from (each for argument in formula.args for each in of_time_alone(problem, argument))


class Forcing:
    """For a method that reads the formulas at a few times in each step, and so could miss a pulse."""

    def __init__(self, problem: Problem, until: float) -> None:
        parts = {part for formula in _timed(problem) for part in of_time_alone(problem, formula)}
        self._problem, self._parts = problem, sorted(parts, key=sp.default_sort_key)
        self._switches, self._grid = switching_times(problem, until), np.linspace(0, until, GRID + 1)
        self._values = self._at(self._grid)

    def _at(self, times: Array) -> Array:
        return np.nan_to_num(along(self._problem, self._parts, TIME, times), posinf=0, neginf=0)

    def reach(self, begin: float, end: float, nodes: Array) -> float:
        """How far a step may go that reads them at these shares of its length."""
        end = min([end, *self._switches[self._switches > begin * (1 + ROUNDING)][:1]])
        while len(inside := np.arange(*np.searchsorted(self._grid, [begin, end], "right"))[:-1]) > len(nodes):
            # Just inside, since a jump at either end is no pulse.
            read = self._at(begin + (end - begin) * np.clip(nodes, 1e-6, 1 - 1e-6))
            shares, values = (self._grid[inside] - begin) / (end - begin), self._values[inside]
            fitted = np.vander(shares, len(nodes)) @ np.linalg.solve(np.vander(nodes), read)
            allowed = _FOLLOWED * np.ptp(values, axis=0) + 1e-9 * np.abs(self._values).max(axis=0)
            if (np.abs(fitted - values) <= allowed).all():
                break
            end = (begin + end) / 2
        return float(end)
