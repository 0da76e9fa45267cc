"""The region on which a question is solved: the problem's exits and walls, and its natural limits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import combinations

import numpy as np
import sympy as sp

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._dynamics.boundaries.feller import BoundaryKind
from fpsolve._dynamics.boundaries.zeros import oblique_limits
from fpsolve._dynamics.claims.access import never_vanishes
from fpsolve._dynamics.domain.limits import Limit, held_levels
from fpsolve._dynamics.domain.surfaces import INSIDE, NATURAL, TRAP, Domain, Part, PartKind
from fpsolve._dynamics.generator import Generator
from fpsolve._dynamics.jumps.departures import in_each_regime
from fpsolve._dynamics.jumps.seams import jump_seams
from fpsolve._fields.fields import WRAPS
from fpsolve._model.problem import Problem
from fpsolve._model.regimes import InRegime, Regimes, completed, regimes, whole
from fpsolve._model.symbolic.chart import AxisKind, Chart
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.periodic import intervals, lifted
from fpsolve._model.symbolic.regions import clauses

_HALVINGS = 10  # an obstacle thinner than a thousandth of a segment may be missed
_ROUNDING = 1e-10  # of a function, against its value at the start, after Newton's method


class Region:
    """A domain, seen in the natural coordinates s. If there are regimes, it is that of the generator's."""

    def __init__(
        self,
        generator: Generator,
        with_exits: bool,
        with_traps: bool = True,
        more: Iterable[sp.Basic] = (),
        of_all: Sequence[Region] = (),
        only: str | None = None,
    ) -> None:
        """Given the regions `of_all` regimes, it is their union, with their own boundaries as seams.

        `only` names the one exit to keep.
        """
        self.generator, self.with_exits, self._options = generator, with_exits, (with_traps, tuple(more))
        problem, self.whole = generator.problem, whole(generator.problem)
        discrete = [x for x in self.whole.symbols if x.name in self.whole.discrete]

        def parts(kind: PartKind, conditions: Mapping[str, sp.Basic]) -> list[tuple[Part, sp.Basic]]:
            shared = {k: sp.false if of_all and c.has(*discrete) else c for k, c in conditions.items()}
            return [
                (Part(name, kind), lifted(problem, holds, is_near=True)) for name, holds in shared.items()
            ]

        exits, walls = (
            parts(
                PartKind.EXIT, {k: c for k, c in problem.exits.items() if with_exits and only in (None, k)}
            ),
            parts(PartKind.WALL, problem.walls),
        )
        resets = parts(PartKind.RESET, {k: j.when for k, j in problem.jumps.items() if j.when is not None})
        traps, limits = [], [(NATURAL, g >= 0) for g in ([] if problem.mesh else _oblique(problem))]
        pairs = zip(generator.chart.axes, generator.ends, strict=True)
        for axis, end in ((axis, end) for axis, pair in pairs for end in pair if end):
            beyond = end.side * (end.symbol - end.root) >= 0
            # Or the noise would seem to cross an exit there.
            if end.is_pole and end.kind == BoundaryKind.REPELLING:
                exits = [(part, holds & ~beyond) for part, holds in exits]
            if end.kind == BoundaryKind.ABSORBING and generator.dimension == 1 and with_traps:
                traps.append((TRAP, beyond))
            elif end.kind == BoundaryKind.UNREACHABLE:  # which the chart has put at infinity
                continue
            elif end.is_pole or axis.is_algebraic:  # in whose coordinate the noise does not die away
                limits.append((Part(NATURAL.name, PartKind.WALL), beyond))
            else:
                limits.append((NATURAL, beyond))
        formulas = [*problem.observables.values(), *generator.formulas.flow, *self._options[1]]
        formulas += jump_seams(problem, with_exits)
        # These vanish where a formula jumps or has a kink.
        switches = sorted(set().union(*map(_switches, formulas)), key=sp.default_sort_key)
        kinks = [g for switch in switches for clause in clauses(switch, problem) for g in clause]
        steady = {*problem.symbols, *problem.parameter_symbols}
        seams = [g for g in kinks if g.has(*problem.symbols) and g.free_symbols <= steady]
        self.has_traps = with_traps and generator.dimension > 1 and bool(limits)
        if self.has_traps:  # which of the strata are, `_geometry.strata` finds
            traps.append((TRAP, sp.false))
        # An exit may be part of an edge, which must have a vertex where that ends.
        if generator.dimension == 3 and limits:
            seams += [g for _, holds in exits for c in clauses(holds, problem) if len(c) > 1 for g in c]
        if of_all:
            seams = [g for each in of_all for g in each._fixed_functions()]
        conditions, ends = [*exits, *resets, *traps, *walls], []
        for i, (lower, upper) in periodic_parts(problem).items():
            low, high = intervals(problem)[x := problem.symbols[i]]
            ends += [(lower, x <= low), (upper, x >= high)]
        self.domain = Domain(problem, [*conditions, *limits, *ends], seams)
        self.limits = tuple(
            dict.fromkeys(
                self._limit(surface)
                for k in range(len(limits))
                for surface in self.domain.surfaces_of(len(conditions) + k)
            )
        )
        self.start_state = np.array(list(problem.start.values()))
        self.surfaces = self.domain.seen_in(generator.chart, self.start_state)

    @staticmethod
    def of(
        problem: Problem, with_exits: bool, with_traps: bool = True, more: Iterable[sp.Basic] = ()
    ) -> Region:
        """In the regime of the start."""
        first = in_each_regime(problem, with_exits)[0] if problem.discrete else problem
        return Region(Generator(first), with_exits, with_traps, more)

    @property
    def regimes(self) -> Regimes:
        return regimes(self.whole, self.with_exits)

    @cached_property
    def by_regime(self) -> tuple[Region, ...]:
        others = in_each_regime(self.whole, self.with_exits)[1:] if self.whole.discrete else ()
        return self, *(Region(Generator(each), self.with_exits, *self._options) for each in others)

    @cached_property
    def meshed(self) -> Region:
        """The region whose mesh serves all regimes."""
        if not self.whole.discrete:
            return self
        return Region(self.generator, self.with_exits, *self._options, of_all=self.by_regime)

    def _fixed_functions(self) -> list[sp.Expr]:
        """Those of its surfaces, with its regime's values in them."""
        assert isinstance(problem := self.generator.problem, InRegime)
        fixed = problem.parameter_symbols[-len(problem.regime) :]
        values = {x: sp.Rational(repr(value)) for x, value in zip(fixed, problem.regime, strict=True)}
        return [g for f in self.domain.functions if (g := f.xreplace(values)).has(*problem.symbols)]

    @property
    def is_nonlocal(self) -> bool:
        """Whether paths jump or wrap round."""
        return bool(self.whole.jumps or self.whole.periodic)

    @property
    def has_transfers(self) -> bool:
        """Whether they do that, or may leave from anywhere."""
        return self.is_nonlocal or (self.with_exits and bool(self.whole.exit_rates))

    def completed(self, x: Array, regimes: Indices) -> Array:
        """All states, from the diffusing ones (k, ..., n) and the number of the regime of each k."""
        return completed(self.whole, x, self.regimes.table[regimes]) if self.whole.discrete else x

    def period(self, chart: Chart, axis: int) -> float:
        """In solver coordinates, which are linear along it."""
        low, high = self.whole.periodic[self.generator.problem.states[axis]]
        return (high - low) / chart.axes[axis].scale

    @property
    def is_smooth(self) -> bool:
        """No boundary, no kink and noise in every direction; on a line too few cells average out chance."""
        plain = self.generator.dimension > 1 and not self.domain.surfaces and not self.generator.problem.mesh
        return plain and self.generator.is_elliptic and not self.has_transfers

    def _limit(self, surface: int) -> Limit:
        g, generator = self.domain.functions[surface], self.generator
        for state, (axis, pair) in enumerate(zip(generator.chart.axes, generator.ends, strict=True)):
            for end in pair:
                if end and g in (end.symbol - end.root, end.root - end.symbol):
                    is_linear = axis.kind == AxisKind.LINEAR
                    return Limit(surface, state, end, fades=is_linear and end.variance_power > 0)
        return Limit(surface)

    def corners_of(self, part: int) -> Array:
        """Points where several limits meet and an exit's condition holds, as it may do nowhere else."""
        n, natural = self.generator.dimension, self.generator.chart
        subsets = [c for size in range(2, n + 1) for c in combinations(range(len(self.limits)), size)]
        on = np.array([np.isin(range(len(self.limits)), c) for c in subsets]).reshape(
            len(subsets), len(self.limits)
        )
        if not on.size:
            return np.zeros((0, n))
        starts = np.tile(self.generator.start, (len(on), 1))
        feet = self.surfaces.project(starts, np.where(on, [limit.surface for limit in self.limits], -1))
        feet = np.where(np.isnan(levels := held_levels(self.limits, on, natural)), feet, levels)
        values = self.surfaces.values(feet)
        signs = np.where(
            np.abs(values) <= _ROUNDING * np.abs(self.surfaces.values(starts)), 0, np.sign(values)
        )
        is_met = ~(on & (signs[:, [limit.surface for limit in self.limits]] != 0)).any(axis=1)
        return feet[is_met & (self.domain.exit_touching(signs) == part)]

    def limits_at_start(self) -> Mask:
        functions = [self.domain.functions[limit.surface] for limit in self.limits]
        return vectorised(self.generator.problem, functions)(self.start_state) == 0

    def may_end_on(self, these: Mask, seen: Mask) -> bool:
        """Whether paths on `these` limits may meet an exit, or a limit not `seen`. Only algebra says no."""
        problem = self.generator.problem
        places = dict(zip(problem.parameter_symbols, map(sp.Float, problem.parameters.values()), strict=True))
        for low, high in self.generator.ends:
            if end := low or high:
                places[end.symbol] = sp.Float(end.value) - end.side * sp.Dummy(positive=True)
        fixed = {limit.end for limit, is_on in zip(self.limits, these, strict=True) if is_on}
        places |= {end.symbol: sp.Float(end.value) for end in fixed if end}
        held = {end.symbol for end in fixed if end}
        others = [limit for limit, is_seen in zip(self.limits, seen, strict=True) if not is_seen]
        exits = [k for k, part in enumerate(self.domain.parts) if part.kind == PartKind.EXIT]
        return any(not (limit.end and limit.end.symbol in held) for limit in others) or not all(
            any(g.xreplace(places).is_negative for g in clause)
            for k in exits
            for clause in self.domain.clauses_of(k)
        )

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


def periodic_parts(problem: Problem) -> dict[int, tuple[Part, Part]]:
    """For each periodic axis, the lower end and the upper."""
    return {
        i: (Part(state + WRAPS[0], PartKind.PERIODIC), Part(state + WRAPS[1], PartKind.PERIODIC))
        for i, state in enumerate(problem.states)
        if state in problem.periodic
    }


def _oblique(problem: Problem) -> list[sp.Expr]:
    """Without those that the states' own ends keep paths from, beyond which they may not even be defined."""
    return [g for g in oblique_limits(problem) if not never_vanishes(problem, g)]


@lru_cache(maxsize=256)
def _switches(formula: sp.Basic) -> frozenset[sp.Basic]:
    switches = formula.atoms(sp.Ge, sp.Gt, sp.Le, sp.Lt)
    switches |= {kink.args[0] >= 0 for kink in formula.atoms(sp.Abs, sp.sign, sp.Heaviside)}
    for extreme in formula.atoms(sp.Min, sp.Max):
        switches |= {a >= b for k, a in enumerate(extreme.args) for b in extreme.args[:k]}
    return frozenset(switches)
