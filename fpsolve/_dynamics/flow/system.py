"""A problem with its parameters put in as exact fractions, and the space that its states live in."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import permutations

import numpy as np
import sympy as sp

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.boundaries.faces import near_start, values_at
from fpsolve._dynamics.boundaries.signs import kept_signs, log_coefficients, stuck_at_zero
from fpsolve._intervals.algebra import exact
from fpsolve._intervals.boxes import Region
from fpsolve._intervals.enclosure import enclose, is_smooth
from fpsolve._intervals.interval import Interval
from fpsolve._model.asymptotics.expansion import Expansion, approaching
from fpsolve._model.asymptotics.series import ONE, Indeterminate
from fpsolve._model.parse.names import in_words, point_text
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import derivative, generator
from fpsolve._model.symbolic.evaluate import Vectorised, vectorised
from fpsolve._model.symbolic.quotients import quotient
from fpsolve._model.symbolic.regions import clauses

Face = tuple[int, ...]  # the species that are present
_UNDEFINED = (sp.nan, sp.zoo, sp.AccumBounds)
_BRANCHED = (sp.Min, sp.Max, sp.Piecewise)
# Operations in a formula. SymPy can take minutes over the limit of a longer one.
_SHORT, _SHORT_IF_INFINITE = 30, 10


class System:
    """A state that keeps its sign is a species. One with demographic noise has a sign but can reach zero."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.symbols, self.states = problem, problem.symbols, problem.states
        self.start = np.array(list(problem.start.values()))
        self.scales = np.where(self.start == 0, 1.0, np.abs(self.start))
        self.drift = [self.exact(b) for b in problem.drift]
        self.flow = [self.exact(b) for b in problem.noiseless_drift]
        self.noise, self.covariance = self.exact(problem.noise), self.exact(problem.covariance)

        # A species that starts at zero can still invade.
        seeded = problem.replace(**dict.fromkeys(stuck_at_zero(problem), 1.0))
        self.species: Face = tuple(i for i, sign in enumerate(kept_signs(seeded)) if sign)
        self.growth = [self.exact(g) for g in log_coefficients(seeded)[0]]
        self.sides = np.where(self.start < 0, -1, 1)  # of zero, on which each state starts
        self.signs = np.array([side * self._has_sign(i, side) for i, side in enumerate(self.sides.tolist())])
        self.counted: Face = tuple(i for i in np.flatnonzero(self.signs).tolist() if i not in self.species)

    def _has_sign(self, i: int, sign: int) -> bool:
        if quotient(self.drift[i], self.symbols[i], sign) is None:
            return False
        if i in self.species:
            return True
        variance = self.covariance[i, i]
        return variance != 0 and self.start[i] != 0 and quotient(variance, self.symbols[i], sign) is not None

    def altered(self, **changes: object) -> System:
        """A copy with other `signs`, `scales` or `flow`."""
        other = copy.copy(self)
        vars(other).pop("space", None)
        vars(other).update(changes)
        return other

    @property
    def per_capita(self) -> list[sp.Expr]:
        """The flow, divided by the state where that has a sign."""
        rows = zip(self.flow, self.symbols, self.signs.tolist(), strict=True)
        return [_over(b, x, sign) if sign else b for b, x, sign in rows]

    def absent(self, face: Face) -> list[int]:
        return [i for i in self.species if i not in face]

    def moving(self, face: Face) -> list[int]:
        return [i for i in range(len(self.symbols)) if i in face or i not in self.species]

    def noiseless(self, states: Iterable[int], absent: Sequence[int]) -> list[int]:
        """Those of the states that have no noise where the absent ones are zero."""
        return [i for i in states if self.without(self.covariance[i, i], absent) == 0]

    def distance(self, points: Array, origin: Array | None = None) -> Array:
        """From the start by default, in units of each state's scale."""
        return np.abs((points - (self.start if origin is None else origin)) / self.scales).sum(axis=-1)

    def exact(self, f: sp.Basic) -> sp.Expr:
        return exact(self.problem, f)

    def function(self, formulas: Iterable[sp.Expr]) -> Vectorised:
        return vectorised(self.problem, formulas)

    def value(self, f: sp.Expr, points: Array) -> Array:
        return self.function([f])(points)[..., 0]

    def gradient(self, *formulas: sp.Expr) -> list[sp.Expr]:
        """Of several formulas, the entries of their Jacobian by rows."""
        return [derivative(f, x) for f in formulas for x in self.symbols]

    def jacobian(self, formulas: Sequence[sp.Expr], points: Array) -> Array:
        values = self.function(self.gradient(*formulas))(points)
        return values.reshape(*points.shape[:-1], len(formulas), len(self.symbols))

    def vanish(self, formulas: Iterable[sp.Expr], points: Array, radius: Array | float = 0.0) -> Mask:
        """Which formulas may be zero within rounding of the points: a test that knows no units."""
        radius = radius + 1e-11 * np.abs(points)  # a hundred times the last step of `roots`
        values = enclose(list(formulas), self.symbols, Interval(points - radius, points + radius))
        return (values.lo <= 0) & (values.hi >= 0) & np.isfinite(values.magnitude)

    def along_flow(self, f: sp.Expr) -> sp.Expr:
        """df/dt without noise."""
        return sp.Add(*(b * slope for b, slope in zip(self.flow, self.gradient(f), strict=True)))

    def generator(self, f: sp.Expr) -> sp.Expr:
        return self.exact(generator(self.problem, f))

    def without(self, f: sp.Expr, absent: Iterable[int]) -> sp.Expr:
        """The limit of f as some states tend to zero; NaN if that depends on how they do."""
        gone = [i for i in absent if f.has(self.symbols[i])]
        value = f.xreplace({self.symbols[i]: sp.S.Zero for i in gone})
        if not value.has(*_UNDEFINED):
            return value
        # Each order takes SymPy's limits anew, and four states have 24.
        limits = {self._limit(f, order) for order in permutations(gone)} if len(gone) <= 3 else set()
        return limits.pop() if len(limits) == 1 else sp.nan

    def _limit(self, f: sp.Expr, order: Sequence[int]) -> sp.Expr:
        try:
            for i in order:
                f = f.replace(lambda part: isinstance(part, _BRANCHED), partial(self._branch, i))
                f = self._limit_in(f, i)
        except (NotImplementedError, ValueError, TypeError):
            return sp.nan
        return sp.nan if f.has(*_UNDEFINED, sp.Limit) else f

    def _limit_in(self, f: sp.Expr, i: int) -> sp.Expr:
        """Term by term where that gives a value. A long formula that cannot be taken apart is given up."""
        x = self.symbols[i]
        if not (value := f.xreplace({x: sp.S.Zero})).has(*_UNDEFINED):
            return value
        if f.is_Add and not (value := sp.Add(*(self._limit_in(term, i) for term in f.args))).has(*_UNDEFINED):
            return value
        operations = sp.count_ops(f.as_independent(x, as_Add=False)[1])
        with suppress(Indeterminate):
            samples = (values_at(self.problem, sample) for sample in near_start(self.problem))
            series = [Expansion(x, approaching(0.0, -int(self.sides[i])), at)(f) for at in samples]
            if is_smooth(f) and all(each.bound > ONE for each in series):
                return sp.S.Zero
            if operations > _SHORT_IF_INFINITE and any(each.leading[0] < ONE for each in series):
                return sp.nan
        if operations <= _SHORT:
            return sp.limit(f, x, 0, "-" if self.signs[i] < 0 else "+")
        parts = [self._limit_in(part, i) for part in f.args] if f.is_Mul else [sp.nan]
        return sp.nan if any(part.has(*_UNDEFINED) for part in parts) else f.func(*parts)

    def _branch(self, i: int, f: sp.Expr) -> sp.Expr:
        """The branch that holds as one state tends to zero, for small and large values of the others."""
        points = self.scales * np.array([[1e-6], [1], [1e6], [-1e-6], [-1], [-1e6]])
        points = np.where(self.signs, self.signs * np.abs(points), points)
        points[:, i] = (self.signs[i] or 1) * 1e-100 * self.scales[i]
        branches = [piece.expr for piece in f.args] if f.is_Piecewise else f.args
        values = self.function([f, *branches])(points)
        taken = np.flatnonzero((values[:, 1:] == values[:, :1]).all(axis=0))
        return branches[taken[0]] if len(taken) == 1 else f

    @cached_property
    def space(self) -> Region:
        """Each state on its own side of zero, or anywhere if it has no sign."""
        lo, hi = np.where(self.signs > 0, 0.0, -np.inf), np.where(self.signs < 0, 0.0, np.inf)
        return Region(self.symbols, Interval(lo[None], hi[None]), self.scales)

    def clauses(self, condition: sp.Basic) -> list[tuple[sp.Expr, ...]]:
        """The condition holds where, in one of these, every formula is >= 0."""
        return [tuple(map(self.exact, clause)) for clause in clauses(condition, self.problem)]

    @cached_property
    def wall_depth(self) -> sp.Expr:
        """A formula that is positive beyond a wall, and nowhere else."""
        walls = [clause for wall in self.problem.walls.values() for clause in self.clauses(wall)]
        depths = [sp.Min(*clause, evaluate=False) if clause else sp.S.One for clause in walls]
        return sp.Max(*depths, evaluate=False) if depths else sp.S.NegativeOne

    def describe(self, point: Array) -> str:
        return point_text(point, self.states)

    def names(self, indices: Iterable[int]) -> str:
        return in_words([self.states[i] for i in indices] or ["none"])


def _over(f: sp.Expr, x: sp.Symbol, sign: int) -> sp.Expr:
    return f / x if (ratio := quotient(f, x, sign)) is None else ratio
