"""Feller's theory of a state whose equation and boundaries involve no other state.

Such a state is a diffusion on an interval, and its two ends decide everything: whether it has a stationary
law, which moments that has, whether paths exit, and which moments the exit time has (S. Karlin and H. Taylor,
1981, A Second Course in Stochastic Processes, chapter 15). The hypothesis is that the noise does not vanish
and the drift has no pole in between, which `access` checks.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.faces import Face, near_start
from fpsolve._dynamics.boundaries.feller import NEVER_REACHED, PASSABLE, BoundaryKind, boundaries, nearest
from fpsolve._dynamics.boundaries.integrals import FellerTest
from fpsolve._dynamics.boundaries.zeros import possible_poles
from fpsolve._dynamics.claims import access
from fpsolve._model.asymptotics.expansion import Expansion, period
from fpsolve._model.asymptotics.series import Indeterminate, Order, Series
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.evaluate import vectorised

_PHASES = 96  # in a period: four for each wave of the highest harmonic
_SECTIONS, _ROUNDS = 64, 8  # which place an exit or a wall to 64^-8 of a step
_PLACED = 1e-12  # of its distance from the start, which is some ten times that


@dataclass(frozen=True)
class End:
    """One end of the interval: an exit or a wall at an ordinary point, a boundary, or infinity."""

    face: Face
    stops: tuple[sp.Basic, ...]  # the exits and walls that concern the state
    kind: BoundaryKind | None  # None at an ordinary point and at infinity
    is_ordinary: bool
    exit: str | None = None  # by which paths leave if they get there
    may_be_left: bool = False  # whether paths may pass the other end for good, and so never come back here

    @property
    def value(self) -> float:
        return self.face.value

    @property
    def state(self) -> str:
        return self.face.problem.states[self.face.state]

    @property
    def place(self) -> str:
        return (
            f"{'+' if self.face.side > 0 else '-'}infinity" if math.isinf(self.value) else f"{self.value:.6g}"
        )

    @property
    def is_trap(self) -> bool:
        return self.kind == BoundaryKind.ABSORBING and not self.exit

    @cached_property
    def is_periodic(self) -> bool:
        return len(self._expansions) > 1

    @cached_property
    def _expansions(self) -> list[Expansion]:
        face, sample = self.face, near_start(self.face.problem)[0]
        x, values = face.problem.symbols[face.state], face.problem.parameters
        if math.isinf(self.value) and (length := period(face.coefficients, x, values)):
            return [face.expansion(sample, length * (k + 0.5) / _PHASES) for k in range(_PHASES)]
        return [face.expansion(sample)]

    def series(self, f: sp.Basic) -> Series:
        """Of a formula of the state. That of a periodic one is only its bound."""
        return self.face.expansion(near_start(self.face.problem)[0])(f)

    @cached_property
    def test(self) -> FellerTest:
        """Raises `Indeterminate`."""
        if self.is_passable:
            raise Indeterminate
        drifts, variances = ([each(f) for each in self._expansions] for f in self.face.coefficients)
        test = FellerTest.of(drifts, variances, self.value, self.face.side)
        if self.may_be_left and not test.attracts:
            raise Indeterminate
        return test

    @property
    def is_passable(self) -> bool:
        return self.kind in PASSABLE

    @property
    def keeps_paths(self) -> bool:
        """Whether a path may go there for good. Raises `Indeterminate`."""
        return self.is_trap or (
            self.kind != BoundaryKind.OPEN and not self.is_ordinary and self.test.attracts
        )

    def divergence(self, f: sp.Basic, converges: Callable[[Order], bool]) -> int:
        """The sign of an integral of f that diverges here, and 0 if it converges."""
        series = self.series(f)
        return 0 if series.is_zero or converges(series.bound) else series.sign

    @cached_property
    def _way(self) -> Array:
        start = np.array(list(self.face.problem.start.values()))
        values = access.way(start[self.face.state], self.value)
        return np.where(np.arange(len(start)) == self.face.state, values[:, None], start)

    @cached_property
    def is_accessible(self) -> bool:
        """Whether the theory's hypothesis is shown on the way from the start."""
        variance = [self.face.coefficients[1]]
        return len(self._way) < 2 or access.is_passable(self.face.problem, self._way, self.stops, variance)

    @property
    def beyond_barriers(self) -> Array | None:
        """A point past the last place where the speed measure of an e-fold falls, if that is seen."""
        x, start = self._way[:, self.face.state], self.face.problem.start[self.state]
        if self.is_periodic or self.is_ordinary or len(x) < 2:
            return None
        drift, variance = vectorised(self.face.problem, self.face.coefficients)(self._way).T
        with np.errstate(all="ignore"):
            distance = abs(x - (start if math.isinf(self.value) else self.value))
            rises = np.diff(np.log(distance / variance)) + (drift / variance)[1:] * np.diff(x) * 2
        falling = np.flatnonzero(np.nan_to_num(rises) < -0.1)  # more than the error of that rough quadrature
        if not len(falling):
            return self._way[0]
        return self._way[falling[-1] + 4] if falling[-1] + 4 < len(x) else None


Line = tuple[End, End]


@lru_cache(maxsize=16)
def lines(problem: Problem, with_exits: bool) -> tuple[Line, ...]:
    """Those of the states that are diffusions by themselves."""
    found = []
    for i, x in enumerate(() if problem.mesh or (with_exits and problem.exit_rates) else problem.symbols):
        face, own = Face(problem, i, 0.0, 1), {x, *problem.parameter_symbols}
        if face.is_coupled or face.is_noiseless or problem.jumps or x.name in problem.periodic:
            continue
        # With shared noise, a wall on another state pushes this one too.
        is_shared = len(problem.covariance.row(i).values()) > 1
        walls = [wall for wall in problem.walls.values() if is_shared or wall.has(x)]
        exits = problem.exits if with_exits else {}
        if all(condition.free_symbols <= own for condition in (*walls, *exits.values())):
            lower, upper = (_end(problem, i, side, dict(exits), walls) for side in (-1, 1))
            found.append(
                (replace(lower, may_be_left=upper.is_passable), replace(upper, may_be_left=lower.is_passable))
            )
    return tuple(found)


def singular_points(line: Line, f: sp.Basic = sp.S.One) -> list[End]:
    """Where an integral of f may diverge: at the singular ends, and from either side at the poles of f."""
    (lower, upper), found = line, [end for end in line if not end.is_ordinary]
    problem, state, start = lower.face.problem, lower.face.state, lower.face.problem.start[lower.state]
    for value in possible_poles(problem, state, f):
        at = [
            end
            for end in line
            if end.is_ordinary and abs(value - end.value) <= _PLACED * abs(start - end.value)
        ]
        found += [replace(end, face=replace(end.face, value=value)) for end in at]
        if not at and lower.value < value < upper.value:
            inner = replace(
                lower, kind=None, is_ordinary=True, exit=None, may_be_left=any(e.is_passable for e in line)
            )
            found += [replace(inner, face=Face(problem, state, value, side)) for side in (-1, 1)]
    return found


def _may_stop_short(face: Face, stops: tuple[sp.Basic, ...]) -> bool:
    """Whether an exit or a wall may begin between the last point of the way and the end."""
    try:
        return any(map(face.expansion(near_start(face.problem)[0]).holds, stops))
    except Indeterminate:
        return True


def _end(problem: Problem, i: int, side: int, exits: dict[str, sp.Basic], walls: list[sp.Basic]) -> End:
    start, boundary = np.array(list(problem.start.values())), nearest(boundaries(problem)[i])[side > 0]
    value, stops = boundary.value if boundary else side * math.inf, (*exits.values(), *walls)
    conditions = vectorised(problem, stops)

    def holding(values: Array) -> Array:
        return conditions(np.where(np.arange(len(start)) == i, values[:, None], start))

    def exit_at(point: float) -> str | None:
        return next(
            (name for name, holds in zip(exits, holding(np.array([point]))[0], strict=False) if holds), None
        )

    points = np.append(start[i], access.way(start[i], value))
    if stops and not holding(points[1:]).any():
        thin = access.obstacles(problem, np.where(np.arange(len(start)) == i, points[1:, None], start), stops)
        points = side * np.sort(side * np.append(points, thin[:, i]))
    if stops and holding(points[1:]).any():
        for _ in range(_ROUNDS):
            first = 1 + holding(points[1:]).any(axis=1).argmax()
            points = np.linspace(points[first - 1], points[first], _SECTIONS + 1)
        # An exit that coincides with a wall wins, whichever way the two were rounded.
        name = exit_at(points[-1] + side * _PLACED * abs(points[-1] - start[i]))
        return End(Face(problem, i, float(points[0]), side), stops, None, True, name)
    face = Face(problem, i, value, side)
    if _may_stop_short(face, stops):
        return End(face, stops, BoundaryKind.UNDECIDED, False)
    if boundary and boundary.kind == BoundaryKind.UNDECIDED and boundary.is_pole:
        # It draws paths in. Whatever becomes of them there, they cannot come back if ∫ m diverges.
        return End(face, stops, BoundaryKind.OPEN, False, exit_at(value))
    if boundary is None or boundary.kind in NEVER_REACHED:
        return End(face, stops, boundary.kind if boundary else None, False)
    beyond = value + side * 1e-12 * (abs(value) + abs(value - start[i]))
    return End(face, stops, boundary.kind, False, exit_at(value) or exit_at(beyond))
