"""The region on which a question is solved: the problem's exits and walls, and its natural limits."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import sympy as sp

from fpsolve._answer import Array
from fpsolve._geometry.domain import NATURAL, TRAP, Domain, Part
from fpsolve._geometry.simplices import Indices
from fpsolve._model.regions import clauses
from fpsolve._pde.ends import oblique_limits
from fpsolve._pde.generator import Generator


class Region:
    """A domain, seen in the natural coordinates s."""

    def __init__(
        self, generator: Generator, with_exits: bool, with_traps: bool = True, more: Iterable[sp.Basic] = ()
    ) -> None:
        self.generator = generator
        problem = generator.problem
        exits = [(Part(name, "exit"), holds) for name, holds in problem.exits.items() if with_exits]
        walls = [(Part(name, "wall"), holds) for name, holds in problem.walls.items()]
        traps, limits = [], [(NATURAL, g >= 0) for g in ([] if problem.mesh else oblique_limits(problem))]
        for x, pair in zip(problem.symbols, generator.ends, strict=True):
            for side, end in zip((-1, 1), pair, strict=True):
                if end and end.kind != "unreachable":
                    beyond = side * (x - end.root) >= 0
                    if end.kind == "absorbing" and generator.dimension == 1 and with_traps:
                        traps.append((TRAP, beyond))
                    else:
                        limits.append((NATURAL, beyond))
        formulas = [*problem.observables.values(), *generator.formulas.flow, *more]
        seams = [g for g in self._kinks(formulas) if g.free_symbols and g.free_symbols & set(problem.symbols)]
        seams = [g for g in seams if g.free_symbols <= {*problem.symbols, *problem.parameter_symbols}]
        self.domain = Domain(problem, [*exits, *traps, *walls, *limits], seams)
        self.start_state = np.array(list(problem.start.values()))
        self.surfaces = self.domain.seen_in(generator.chart, self.start_state)

    def part_at(self, s: Array) -> Indices:
        return self.domain.part_holding(self.surfaces.values(s))

    def _kinks(self, formulas: Iterable[sp.Basic]) -> list[sp.Expr]:
        """Functions that vanish where a formula jumps or has a kink."""
        switches: set[sp.Basic] = set()
        for formula in formulas:
            switches |= formula.atoms(sp.Ge, sp.Gt, sp.Le, sp.Lt)
            switches |= {kink.args[0] >= 0 for kink in formula.atoms(sp.Abs, sp.sign, sp.Heaviside)}
            for extreme in formula.atoms(sp.Min, sp.Max):
                switches |= {a >= b for k, a in enumerate(extreme.args) for b in extreme.args[:k]}
        problem = self.generator.problem
        ordered = sorted(switches, key=sp.default_sort_key)
        return [g for switch in ordered for clause in clauses(switch, problem) for g in clause]
