"""The region on which a question is solved: the problem's exits and walls, and its natural limits."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import sympy as sp

from fpsolve._arrays import Array, Indices
from fpsolve._dynamics.boundaries.feller import BoundaryKind
from fpsolve._dynamics.boundaries.zeros import oblique_limits
from fpsolve._dynamics.domain.surfaces import INSIDE, NATURAL, TRAP, Domain, Part, PartKind
from fpsolve._dynamics.generator import Generator
from fpsolve._model.symbolic.regions import clauses

_HALVINGS = 10  # an obstacle thinner than a thousandth of a segment may be missed


class Region:
    """A domain, seen in the natural coordinates s."""

    def __init__(
        self, generator: Generator, with_exits: bool, with_traps: bool = True, more: Iterable[sp.Basic] = ()
    ) -> None:
        self.generator = generator
        problem = generator.problem
        exits = [(Part(name, PartKind.EXIT), holds) for name, holds in problem.exits.items() if with_exits]
        walls = [(Part(name, PartKind.WALL), holds) for name, holds in problem.walls.items()]
        traps, limits = [], [(NATURAL, g >= 0) for g in ([] if problem.mesh else oblique_limits(problem))]
        pairs = zip(generator.chart.axes, generator.ends, strict=True)
        for axis, end in ((axis, end) for axis, pair in pairs for end in pair if end):
            beyond = end.side * (end.symbol - end.root) >= 0
            if (
                end.is_pole and end.kind == BoundaryKind.REPELLING
            ):  # or the noise would seem to cross an exit there
                exits = [(part, holds & ~beyond) for part, holds in exits]
            if end.kind == BoundaryKind.ABSORBING and generator.dimension == 1 and with_traps:
                traps.append((TRAP, beyond))
            elif end.is_pole or axis.is_algebraic:  # in whose coordinate the noise does not die away
                limits.append((Part(NATURAL.name, PartKind.WALL), beyond))
            elif end.kind != BoundaryKind.UNREACHABLE:
                limits.append((NATURAL, beyond))
        formulas = [*problem.observables.values(), *generator.formulas.flow, *more]
        # These vanish where a formula jumps or has a kink.
        switches = sorted(set().union(*map(_switches, formulas)), key=sp.default_sort_key)
        kinks = [g for switch in switches for clause in clauses(switch, problem) for g in clause]
        steady = {*problem.symbols, *problem.parameter_symbols}
        seams = [g for g in kinks if g.has(*problem.symbols) and g.free_symbols <= steady]
        self.domain = Domain(problem, [*exits, *traps, *walls, *limits], seams)
        self.start_state = np.array(list(problem.start.values()))
        self.surfaces = self.domain.seen_in(generator.chart, self.start_state)

    def part_at(self, s: Array) -> Indices:
        return self.domain.part_holding(self.surfaces.values(s))

    def obstacles(self, starts: Array, ends: Array) -> Array:
        """A point outside the domain on each segment (k, n) whose two ends lie inside, or NaN.

        Segments are halved wherever a surface's function changes sign, or turns back on its way to zero.
        """
        found, owners = np.full(starts.shape, np.nan), np.arange(len(starts))
        for _ in range(_HALVINGS):
            both = np.stack([starts, ends])
            with np.errstate(all="ignore"):
                signs = np.sign(self.surfaces.values(both))
                retreat = signs * np.einsum("ekji,ki->ekj", self.surfaces.gradients(both), ends - starts)
            suspect = ((signs[0] != signs[1]) | ((retreat[0] < 0) & (retreat[1] > 0))).any(axis=1)
            suspect &= np.isnan(found[owners, 0])
            if not suspect.any():
                break
            starts, ends, owners = starts[suspect], ends[suspect], owners[suspect]
            middles = (starts + ends) / 2
            outside = self.part_at(middles) != INSIDE
            found[owners[outside]] = middles[outside]
            starts, ends = np.vstack([starts, middles]), np.vstack([middles, ends])
            owners = np.tile(owners, 2)
        return found


@lru_cache(maxsize=256)
def _switches(formula: sp.Basic) -> frozenset[sp.Basic]:
    switches = formula.atoms(sp.Ge, sp.Gt, sp.Le, sp.Lt)
    switches |= {kink.args[0] >= 0 for kink in formula.atoms(sp.Abs, sp.sign, sp.Heaviside)}
    for extreme in formula.atoms(sp.Min, sp.Max):
        switches |= {a >= b for k, a in enumerate(extreme.args) for b in extreme.args[:k]}
    return frozenset(switches)
