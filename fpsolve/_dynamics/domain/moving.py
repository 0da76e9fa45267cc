"""Bounds x ≥ f(t) or x ≤ f(t) that move, and the coordinates in which they stay put.

With x = a(t) + w(t) y, Itô's formula gives dy = (dx - (a' + w' y) dt) / w. At time 0, y is x. A state with a
bound on one side is shifted, and one that is held on both sides is stretched too (Landau 1950, Quart. Appl.
Math. 8, 81).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.feller import ends
from fpsolve._dynamics.forcing import of_time_alone
from fpsolve._dynamics.generator import JUMPS
from fpsolve._errors import InputError
from fpsolve._model.problem import TIME, Problem
from fpsolve._model.regimes import diffusing
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.chart import Chart
from fpsolve._model.symbolic.evaluate import constant_value, vectorised
from fpsolve._model.symbolic.regions import clauses

_TIMES = np.geomspace(1e-12, 1e12, 50_000)  # at which two bounds are looked at, for whether they have met
_HALVINGS = 50


@dataclass(frozen=True)
class Frame:
    """For each state that has such a bound, a and w."""

    problem: Problem
    maps: Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]]

    @staticmethod
    def of(problem: Problem, remedy: str = "Use --method paths.") -> Frame:
        """Raises for a boundary that moves in any other way."""
        bounds, maps = list(_bounds(problem)), {}
        for key in (key for key, condition in _conditions(problem).items() if condition.has(TIME)):
            for x in dict.fromkeys(bound.state for bound in bounds if bound.key == key):
                own = [bound for bound in bounds if bound.state == x]
                lower, upper = ({bound.level for bound in own if bound.side == side} for side in (-1, 1))
                if x is None or not all(bound.side for bound in own) or x.name in problem.periodic:
                    raise _refusal(key, remedy)
                if any(level.has(TIME) for level in lower | upper):
                    if max(len(lower), len(upper)) > 1 or any(level.has(*JUMPS) for level in lower | upper):
                        raise _refusal(key, remedy)
                    maps[x] = _map(problem, x, lower, upper)
        return Frame(problem, maps)

    def still(self) -> Problem:
        """The problem in y, whose states keep their names."""
        if not self.maps:
            return self.problem
        problem, places = self.problem, {x: a + w * x for x, (a, w) in self.maps.items()}

        def moved(f: sp.Basic) -> sp.Basic:
            return f.xreplace(places)

        def pulled_back(x: sp.Symbol, change: sp.Expr) -> sp.Expr:
            return _tidied(change / self.maps[x][1]) if x in self.maps else change

        equations = {}
        for i in diffusing(problem):
            x, drift = problem.symbols[i], moved(problem.drift[i])
            terms = [pulled_back(x, drift - derivative(moved(x), TIME)) * sp.Symbol("dt")]
            terms += [
                pulled_back(x, moved(g)) * sp.Symbol(f"dW_frame{k}")
                for k, g in enumerate(problem.noise[i, :])
            ]
            equations[f"d{x}"] = sp.Add(*terms)
        jumps = {}
        for name, jump in problem.jumps.items():
            targets = ((x, moved(jump.to[x.name])) for x in problem.symbols if x.name in jump.to)
            to = {x.name: pulled_back(x, f - self.maps.get(x, (0, 1))[0]) for x, f in targets}
            jumps[name] = {"to": to} | (
                {"rate": moved(jump.rate)} if jump.when is None else {"when": _first(jump.when)}
            )
        rates = {name: {"rate": moved(rate)} for name, rate in problem.exit_rates.items()}
        return problem.with_tables(
            calculus="ito",
            equations=equations,
            events={},
            jumps=jumps,
            exits={name: rates.get(name) or _first(condition) for name, condition in problem.exits.items()},
            walls={name: _first(condition) for name, condition in problem.walls.items()},
            observables={
                name: moved(f) for name, f in problem.observables.items() if name not in problem.states
            },
        )

    def at(self, times: Array) -> tuple[Array, Array]:
        """a and w, by (time, state)."""
        formulas = [self.maps.get(x, (0, 1))[k] for k in (0, 1) for x in self.problem.symbols]
        offsets, widths = np.hsplit(
            vectorised(self.problem, formulas)(np.zeros((len(times), len(formulas) // 2)), times), 2
        )
        return offsets, widths

    def chart(self, still: Chart, t: float) -> Chart:
        """The one that gives x at that time, from the one that gives y."""
        offsets, widths = (each[0, diffusing(self.problem)].tolist() for each in self.at(np.array([t])))
        rows = zip(still.axes, offsets, widths, strict=True)
        return Chart(
            tuple(replace(axis, origin=a + w * axis.origin, width=w * axis.width) for axis, a, w in rows)
        )

    @property
    def closing_time(self) -> float:
        """When two bounds first meet, if they do. One that only nears the other may meet it in rounding."""
        if not (closed := (self.at(_TIMES)[1] <= 0).any(axis=1)).any():
            return math.inf
        before, after = np.r_[0, _TIMES][closed.argmax() :][:2]
        for _ in range(_HALVINGS):
            middle = (before + after) / 2
            before, after = (
                (before, middle) if (self.at(np.array([middle]))[1] <= 0).any() else (middle, after)
            )
        return float(after)


def _conditions(problem: Problem) -> dict[str, sp.Basic]:
    resets = {name: jump.when for name, jump in problem.jumps.items() if jump.when is not None}
    tables = {"exits": problem.exits, "jumps": resets, "walls": problem.walls}
    return {f"[{table}] {name}": c for table, entries in tables.items() for name, c in entries.items()}


class _Bound(NamedTuple):
    """What one clause of a condition says of a state. The side is 0 if that is no plain bound."""

    key: str
    state: sp.Symbol | None  # none if the clause is of time alone
    side: int = 0
    level: sp.Expr = sp.nan


def _bounds(problem: Problem) -> Iterator[_Bound]:
    moving = {problem.symbols[i] for i in diffusing(problem)}
    for key, condition in _conditions(problem).items():
        # A formula of time alone is kept whole, so that a min or a max in it is not split into cases.
        timed = {f: sp.Dummy(real=True) for f in of_time_alone(problem, condition)}
        for clause in clauses(condition.xreplace(timed), problem):
            own = [g.xreplace({v: f for f, v in timed.items()}) for g in clause]
            own = [g for g in own if g.has(TIME, *moving)]
            states = set().union(*(g.free_symbols for g in own)) & moving
            x = next(iter(states), None)
            if len(own) == len(states) == 1 and not (slope := derivative(own[0], x)).has(*problem.symbols):
                root = -own[0].xreplace({x: sp.S.Zero}) / slope
                side = int(np.sign(constant_value(slope.xreplace({TIME: sp.S.Zero}), problem.parameters)))
                if not root.has(*problem.symbols):
                    yield _Bound(key, x, side, root)
                    continue
            yield from (_Bound(key, each) for each in states or [None] * bool(own))


def _map(problem: Problem, x: sp.Symbol, lower: set[sp.Expr], upper: set[sp.Expr]) -> tuple[sp.Expr, sp.Expr]:
    """From at most one level on each side. A natural end of the state stays put as a bound does."""
    natural = ({end.root} if end else set() for end in ends(problem, problem.symbols.index(x)))
    levels = [level for own, end in zip((lower, upper), natural, strict=True) for level in own or end]
    if len(levels) == 1:
        return levels[0] - _first(levels[0]), sp.S.One
    low, high = levels
    width = (high - low) / _first(high - low)
    return _tidied(low - width * _first(low)), width


def _first[F: sp.Basic](formula: F) -> F:
    return formula.xreplace({TIME: sp.S.Zero})


def _tidied(formula: sp.Expr) -> sp.Expr:
    """So that a time that cancels is seen to."""
    expanded = sp.expand_mul(formula)
    return expanded if sp.count_ops(expanded) <= sp.count_ops(formula) or not expanded.has(TIME) else formula


def _refusal(key: str, remedy: str) -> InputError:
    return InputError(
        f"{key}: finite elements take a boundary that moves only as state >= f(t) or state <= f(t), with a "
        f"continuous f, and where no other boundary holds that state but one on its other side. {remedy}"
    )
