"""The equations on a face, where some states are zero."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from fpsolve._dynamics.flow.orbits import Undecided
from fpsolve._dynamics.flow.system import System
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.quotients import quotient


class Restriction:
    """`fixed` holds further states that have come to rest."""

    def __init__(self, system: System, absent: Sequence[int]) -> None:
        self.system, self.absent = system, absent
        self.fixed: dict[sp.Symbol, sp.Expr] = {}
        walls = {name: self._at_zero(wall) for name, wall in system.problem.walls.items()}
        self.walls = {name: wall for name, wall in walls.items() if wall != sp.false}

    def _at_zero(self, wall: sp.Basic) -> sp.Basic:
        """A wall that an absent species only touches, such as y <= 0, is none for the others."""
        clauses = [[self(g) for g in clause] for clause in self.system.clauses(wall)]
        live = [clause for clause in clauses if not any(g.is_number and not g.is_positive for g in clause)]
        if any(all(g.is_number for g in clause) for clause in live):
            raise Undecided(f"a wall keeps {self.system.names(self.absent)} from zero")
        return sp.Or(*(sp.And(*(g >= 0 for g in clause)) for clause in live))

    def __call__(self, f: sp.Expr) -> sp.Expr:
        return self.system.without(f, self.absent).xreplace(self.fixed)

    def _row(self, i: int) -> list[sp.Expr]:
        return [self(g) for g in (self.system.drift[i], *self.system.noise[i, :])]

    def can_die_out(self, i: int) -> bool:
        """Whether a state that is no species has no inflow here, like the recovered without infection."""
        x, side = self.system.symbols[i], int(self.system.sides[i])
        return i not in self.system.species and all(quotient(g, x, side) is not None for g in self._row(i))

    def upstream(self, f: sp.Expr) -> list[int]:
        """The states whose equations the law of f depends on."""
        needed = set(f.free_symbols)
        while True:
            states = [i for i, x in enumerate(self.system.symbols) if x in needed]
            # With shared noise, a wall on one state pushes the others too.
            formulas = [*(g for i in states for g in self._row(i)), *self.walls.values()]
            if (more := needed.union(*(g.free_symbols for g in formulas))) == needed:
                return states
            needed = more

    def problem(self, states: Sequence[int], observables: dict[str, sp.Expr] | None = None) -> Problem:
        """These states alone, in Itô's sense."""
        system = self.system
        steps = [sp.Symbol("dt"), *(sp.Symbol(f"dW_face{k}") for k in range(system.noise.cols))]
        equations = {f"d{system.states[i]}": sp.Add(*map(sp.Mul, self._row(i), steps)) for i in states}
        if any(f.has(sp.oo, -sp.oo, sp.nan) for f in (*equations.values(), *(observables or {}).values())):
            raise Undecided(f"the equations have no finite limit without {system.names(self.absent)}")
        return Problem(
            equations=equations,
            start={system.states[i]: float(system.start[i]) for i in states},
            walls={name: wall.xreplace(self.fixed) for name, wall in self.walls.items()},
            observables=observables or {},
        )


def check_bounded(system: System, species: int, absent: Sequence[int]) -> None:
    """A growth rate's limit on a face is taken with the other states held, so they must stay bounded there.

    They need not if a term such as log y drives them, and they may then turn the growth of y round.
    """
    waiting, seen = set(system.growth[species].free_symbols), {system.symbols[i] for i in absent}
    while waiting := (waiting & set(system.symbols)) - seen:
        seen.add(symbol := min(waiting, key=system.symbols.index))
        i = system.symbols.index(symbol)
        row = [system.drift[i], *system.noise[i, :]]
        if any(system.without(g, absent).has(sp.oo, -sp.oo, sp.zoo) for g in row):
            names = system.states[i], system.names(absent)
            raise Undecided("the equation of {} has no finite limit without {}".format(*names))
        waiting.update(*(g.free_symbols for g in row))
