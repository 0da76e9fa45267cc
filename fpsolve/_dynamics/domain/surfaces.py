"""A domain as the signs of a few smooth functions, whose zero sets are its surfaces."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from functools import lru_cache
from itertools import product

import numpy as np
import sympy as sp

from fpsolve._arrays import Array, Indices
from fpsolve._dynamics.boundaries.zeros import root_if_linear
from fpsolve._dynamics.claims.access import never_vanishes
from fpsolve._model.parse.names import NATURAL_NAME, TRUNCATION_NAME
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.chart import Chart
from fpsolve._model.symbolic.evaluate import constant_value, vectorised
from fpsolve._model.symbolic.regions import clauses

INSIDE = -1
_PARALLEL = 1e-6  # radians. Newton's method squares the angle between two surfaces, and keeps four digits.


class PartKind(StrEnum):
    EXIT = auto()
    WALL = auto()
    RESET = auto()  # the set of a jump
    PERIODIC = auto()  # an end of a state's interval
    NATURAL = auto()  # the noise dies away by itself
    TRAP = auto()  # a path stops for good
    TRUNCATION = auto()  # the domain is cut short


ENDING = PartKind.EXIT, PartKind.RESET, PartKind.TRAP  # where a path goes no further


@dataclass(frozen=True)
class Part:
    """A named piece of the boundary."""

    name: str
    kind: PartKind


NATURAL = Part(NATURAL_NAME, PartKind.NATURAL)
TRAP = Part(NATURAL_NAME, PartKind.TRAP)
TRUNCATION = Part(TRUNCATION_NAME, PartKind.TRUNCATION)


class Domain:
    """The set where no part's condition holds. Where several hold, the first names the boundary.

    `seams` are functions along whose zero sets the mesh should have facets, since the data jump or
    have a kink there.
    """

    def __init__(
        self, problem: Problem, conditions: Sequence[tuple[Part, sp.Basic]], seams: Iterable[sp.Expr]
    ) -> None:
        self.functions: list[sp.Expr] = []
        self.parts = (*(part for part, _ in conditions), TRUNCATION)
        self._clauses = [
            [
                [self._register(g) for factors in case for g in factors]
                for clause in clauses(condition, problem)
                for case in product(*(_cases(_numerator(problem, g), problem.symbols) for g in clause))
            ]
            for _, condition in conditions
        ]
        self.seams = sorted({self._register(f)[0] for g in seams for f in _cases(g, problem.symbols)[0]})
        self.surfaces = len(self.functions)
        self._values = vectorised(problem, self.functions)
        self._gradients = vectorised(problem, [g.diff(x) for g in self.functions for x in problem.symbols])
        self._problem = problem

    def _register(self, function: sp.Expr) -> tuple[int, int]:
        if -function in self.functions:
            return self.functions.index(-function), -1
        if function not in self.functions:
            self.functions.append(function)
        return self.functions.index(function), 1

    def part_holding(self, signs: Array) -> Indices:
        """The first part whose condition holds, given the sign of each function; 0 counts as false."""
        found = np.full(signs.shape[:-1], INSIDE)
        for index, part in reversed(list(enumerate(self._clauses))):
            for clause in part:
                holds = np.ones(found.shape, dtype=bool)
                for surface, sign in clause:
                    holds &= sign * signs[..., surface] > 0
                found[holds] = index
        return found

    def exit_touching(self, signs: Array) -> Indices:
        """The first part that ends a path and holds if 0 counts as true, as it may at a single point."""
        found = np.full(signs.shape[:-1], INSIDE)
        for index, part in reversed(list(enumerate(self._clauses))):
            for clause in part if self.parts[index].kind in ENDING else ():
                surfaces, sides = np.array(clause, dtype=np.int64).reshape(-1, 2).T
                found[(sides * signs[..., surfaces] >= 0).all(axis=-1)] = index
        return found

    def clauses_of(self, part: int) -> list[list[sp.Expr]]:
        """Its condition holds where all functions of some clause are >= 0."""
        return [
            [sign * self.functions[surface] for surface, sign in clause] for clause in self._clauses[part]
        ]

    def surfaces_of(self, part: int) -> list[int]:
        return sorted({surface for clause in self._clauses[part] for surface, _ in clause})

    def seen_in(self, chart: Chart, inner_point: Array) -> Surfaces:
        """The functions in solver coordinates. One that is undefined has left the inner point's side."""
        beyond = np.where(self._values(inner_point) > 0, -np.inf, np.inf)
        planes = list(self._planes(chart, inner_point))

        def values(u: Array) -> Array:
            found = self._values(chart.apart(chart.to_user(u)))
            for k, i, sign, level in planes:
                found[..., k] = sign * (chart.axes[i].natural(u[..., i]) - level)
            return np.where(np.isnan(found), beyond, found)

        def gradients(u: Array) -> Array:
            found = self._gradients(chart.to_user(u)).reshape(*u.shape[:-1], self.surfaces, u.shape[-1])
            with np.errstate(all="ignore"):
                found = found * chart.slopes(u)[..., None, :]
            for k, i, sign, _ in planes:
                found[..., k, i] = sign * chart.axes[i].stretch(u[..., i])[1]
            return found

        return Surfaces(values, gradients)

    def _planes(self, chart: Chart, point: Array) -> Iterator[tuple[int, int, float, float]]:
        """The surfaces on which a state of an algebraic axis is constant, with that state, a sign and its s.

        At the axis's end a function of x has no slope by s, so such a surface is written in s.
        """
        problem = self._problem
        for i, axis in ((i, axis) for i, axis in enumerate(chart.axes) if axis.is_algebraic):
            natural = replace(axis, centre=0.0, scale=1.0, knee=0.0)
            for k, g in enumerate(self.functions):
                if (root := root_if_linear(g, problem.symbols[i], problem.parameter_symbols)) is not None:
                    sign = np.sign(self._gradients(point)[k * len(point) + i] * axis.width)
                    yield (
                        k,
                        i,
                        sign,
                        float(natural.to_solver(np.array(constant_value(root, problem.parameters)))),
                    )


def _numerator(problem: Problem, g: sp.Expr) -> sp.Expr:
    """With the sign of g, but without a divisor that keeps its own.

    A plane such as x / (x + y) = 0 is then known for one, and for the same as the boundary x = 0.
    """
    states = problem.symbols
    divisor = sp.Mul(*(f for f in sp.Mul.make_args(g) if f.is_Pow and f.exp.is_negative and f.has(*states)))
    if divisor == 1 or not (g / divisor).has(*states) or not never_vanishes(problem, divisor):
        return g
    at_start = constant_value(divisor, {**problem.parameters, **problem.start})
    return int(np.sign(at_start)) * g / divisor if 0 < abs(at_start) < math.inf else g


@lru_cache(maxsize=1024)
def _cases(g: sp.Expr, states: tuple[sp.Symbol, ...]) -> list[tuple[sp.Expr, ...]]:
    """The ways in which g >= 0 can hold, by the signs of its factors.

    The zero set of a product such as x y crosses itself, and has no normal there. Those of its factors have.
    """
    is_quadric = g.is_Add and len(g.free_symbols & set(states)) > 1 and _degree(g, states) == 2
    constant, varying = (sp.factor(g) if is_quadric else g).as_independent(*states, as_Add=False)
    first, *others = factors = sp.Mul.make_args(varying)
    if not 1 < len(factors) <= len(states) or any(_degree(factor, states) != 1 for factor in factors):
        return [(g,)]
    return [
        (math.prod(signs) * constant * first, *(sign * f for sign, f in zip(signs, others, strict=True)))
        for signs in product((1, -1), repeat=len(others))
    ]


def _degree(g: sp.Expr, states: tuple[sp.Symbol, ...]) -> float:
    """Of a polynomial as it is written, since expanding one may take long. Infinite for any other formula."""
    if g.is_Add or g.is_Mul:
        degrees = [_degree(part, states) for part in g.args]
        return max(degrees) if g.is_Add else sum(degrees)
    if g.is_Pow and g.exp.is_Integer and g.exp > 0:
        return int(g.exp) * _degree(g.base, states)
    return 1 if g in states else math.inf if g.has(*states) else 0


@dataclass(frozen=True)
class Surfaces:
    """Functions of points (..., n): values (..., k) and gradients (..., k, n)."""

    values: Callable[[Array], Array]
    gradients: Callable[[Array], Array]

    def with_box(self, box: Array) -> Surfaces:
        """These surfaces, then the lower and the upper faces of a box (2, n)."""
        normals = np.tile(np.eye(box.shape[1]), (2, 1))
        return Surfaces(
            lambda u: np.concatenate([self.values(u), u - box[0], u - box[1]], axis=-1),
            lambda u: np.concatenate(
                [self.gradients(u), np.broadcast_to(normals, (*u.shape[:-1], *normals.shape))], axis=-2
            ),
        )

    def independent(self, points: Array, ranks: Array, most: int) -> Indices:
        """For each point, up to `most` surfaces whose normals are independent there, or -1.

        They are taken in the order of their `ranks` (p, k), and never if that is infinite.
        """
        chosen, rows = np.full((len(points), most), -1), np.arange(len(points))
        with np.errstate(all="ignore"):
            normals = self.gradients(points)
            normals = np.nan_to_num(normals / np.linalg.norm(normals, axis=-1, keepdims=True))
        for k in range(most):
            lengths = np.linalg.norm(normals, axis=-1)
            ranks = np.where(lengths > _PARALLEL, ranks, np.inf)
            best = ranks.argmin(axis=1)
            chosen[:, k] = np.where(ranks[rows, best] < np.inf, best, -1)
            unit = normals[rows, best] / np.maximum(lengths[rows, best], _PARALLEL)[:, None]
            normals = normals - (normals @ unit[..., None]) * unit[:, None]
        return chosen

    def project(self, points: Array, onto: Indices) -> Array:
        """Move each point (p, n) on to all of its surfaces (p, j; -1 for none), by Newton's method."""
        points = points.copy()
        active = np.flatnonzero((onto >= 0).any(axis=1))
        for _ in range(20):  # a point near its surfaces takes a few
            if not len(active):
                break
            here, used, rows = points[active], onto[active] >= 0, np.arange(len(active))[:, None]
            with np.errstate(all="ignore"):
                normals = self.gradients(here)[rows, onto[active]]
                slopes = np.linalg.norm(normals, axis=-1)
                distances = self.values(here)[rows, onto[active]] / slopes
                used &= np.isfinite(distances) & np.isfinite(slopes)
                normals = np.where(used[..., None], normals / slopes[..., None], 0.0)

            weights = np.where(used, distances, 0.0)[..., None]
            if onto.shape[1] > 1:
                # The small shift lets two copies of one surface through.
                weights = np.linalg.solve(normals @ normals.mT + 1e-13 * np.eye(onto.shape[1]), weights)
            steps = (weights * normals).sum(axis=1)
            points[active] -= steps
            active = active[np.abs(steps).max(axis=1) > 1e-10]  # the next would be lost in rounding
        return points
