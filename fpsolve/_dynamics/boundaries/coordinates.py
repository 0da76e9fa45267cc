"""Coordinates that suit a model's boundaries, and the equation in them.

An unreachable boundary goes to infinity, by a logarithm. One that paths reach in a time like d^(2/m) by
noise, or like d^(1/m) by drift, gets the coordinate d^(1/m). For noise that is Lamperti's, in which the noise
does not vanish and the time spent is smooth. Square-root noise needs none, since that time is smooth in x
itself.

Let each state have a coordinate s with dx/ds = h(x). By Itô's formula (K. Itô, 1951, On a formula
concerning stochastic differentials, Nagoya Mathematical Journal 3), dx = b dt + σ dW becomes

    ds = (b/h - h' |σ/h|² / 2) dt + (σ/h) dW.

The coefficients stay written in x.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from fpsolve._arrays import ROUNDING
from fpsolve._dynamics.boundaries.faces import Face, near_start, stops_of
from fpsolve._dynamics.boundaries.feller import Boundary, BoundaryKind, Row, boundaries, ends
from fpsolve._errors import InputError
from fpsolve._intervals.algebra import is_tame
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.chart import NEAREST, Axis, AxisKind
from fpsolve._model.symbolic.sparse import matrix_of, sparse_rows

Coefficients = tuple[tuple[sp.Expr, ...], sp.ImmutableMatrix]  # the drift and the noise


# With a higher m, a share of the time that matters is spent below the range of floating point.
_HIGHEST_EXPONENT = 50


@dataclass(frozen=True)
class Coordinate:
    axis: Axis = Axis()
    slope: sp.Expr = sp.S.One  # h
    ends: tuple[Boundary, ...] = ()  # at the axis's origin, and at its far end if it has one


def natural_coordinate(problem: Problem, state: int) -> Coordinate:
    """A given mesh stays as it is."""
    x, start = problem.symbols[state], problem.start[problem.states[state]]
    found = [] if problem.mesh else [end for end in ends(problem, state) if end]
    remote = [end for end in found if end.kind == BoundaryKind.UNREACHABLE and end.value != start]
    if reached := [end for end in found if _exponent(problem, state, end) != 1]:
        exponents = [_exponent(problem, state, end) for end in reached]
        return _odds(reached[0], remote[0], exponents[0]) if remote else _algebraic(reached, exponents)
    if len(remote) == 2:
        low, high = remote
        slope = (x - low.root) * (high.root - x) / (high.root - low.root)
        return Coordinate(Axis(AxisKind.LOGIT, low.value, high.value - low.value), slope, (low, high))
    for end in remote:
        return Coordinate(Axis(AxisKind.LOG, end.value, -float(end.side)), x - end.root, (end,))
    return Coordinate()


def _exponent(problem: Problem, state: int, end: Boundary) -> float:
    """m."""
    a, p = end.drift_power, end.variance_power
    if (
        end.kind not in (BoundaryKind.ABSORBING, BoundaryKind.OPEN)
        or end.is_pole
        or p == 1
        or (a <= 0 < p - 1 and end.kind == BoundaryKind.OPEN)
    ):
        return 1.0
    rate = max(1 - p / 2, (1 - a) * (a < p - 1))
    if rate * _HIGHEST_EXPONENT >= 1:
        return 1 / rate
    face, nearest = Face(problem, state, end.value, end.side), ROUNDING if end.value else NEAREST
    if not face.beside(stops_of(problem), near_start(problem), nearest).any():
        raise InputError(
            f"{end.symbol} reaches {end.value:.6g} only by way of numbers too small for floating point. "
            "Put an exit or a wall a little short of that."
        )
    return 1.0


def _odds(reached: Boundary, remote: Boundary, m: float) -> Coordinate:
    near, far = (-end.side * (end.symbol - end.root) for end in (reached, remote))
    slope = (
        near ** (1 - 1 / m) * far * sp.sqrt(near ** (2 / m) + far ** (2 / m)) / (remote.root - reached.root)
    )
    axis = Axis(AxisKind.ODDS, reached.value, remote.value - reached.value, exponent=m)
    return Coordinate(axis, slope, (reached, remote))


def _algebraic(reached: list[Boundary], exponents: list[float]) -> Coordinate:
    first, last = reached[0], reached[-1]
    factors = [
        (-end.side * (end.symbol - end.root)) ** (1 - 1 / m)
        for end, m in zip(reached, exponents, strict=True)
    ]
    if len(reached) == 1:
        axis = Axis(AxisKind.POWER, first.value, -float(first.side), exponent=exponents[0])
        return Coordinate(axis, -first.side * exponents[0] * factors[0], (first,))
    axis = Axis(
        AxisKind.BETA, first.value, last.value - first.value, exponent=exponents[0], far_exponent=exponents[1]
    )
    a, b = (1 / m for m in exponents)
    size = axis.complete_beta * (last.root - first.root) ** (a + b - 1)
    return Coordinate(axis, size * sp.Mul(*factors), (first, last))


def transformed(problem: Problem, slopes: tuple[sp.Expr, ...]) -> Coefficients:
    """The coefficients of the coordinates whose h are `slopes`."""
    rows, known = sparse_rows(problem.noise), []
    for x, slope, found, row in zip(problem.symbols, slopes, boundaries(problem), rows, strict=True):
        whole = next((each.per_capita for each in found if each.per_capita and slope == x), None)
        known.append(whole and (whole[0], *(whole[1 + k] for k in row)))
    noise = tuple(tuple(row.items()) for row in rows)
    return _ito(problem.symbols, slopes, problem.drift, noise, problem.noise.cols, tuple(known))


@lru_cache(maxsize=64)
def _ito(
    states: Row,
    slopes: Row,
    drift: Row,
    noise: tuple[tuple[tuple[int, sp.Expr], ...], ...],
    columns: int,
    known: tuple[Row | None, ...],
) -> Coefficients:
    """`noise` has each row's entries with their columns, and `known` the quotients found already."""
    drifts, entries = [], dict[tuple[int, int], sp.Expr]()
    for i, (x, h, b, row, quotients) in enumerate(zip(states, slopes, drift, noise, known, strict=True)):
        sigma = [entry for _, entry in row]
        if h != 1:
            b, *sigma = quotients or [_over(f, h) for f in (b, *sigma)]
            b -= derivative(h, x) * sp.Add(*[entry**2 for entry in sigma]) / 2
        drifts.append(b)
        entries |= {(i, k): entry for (k, _), entry in zip(row, sigma, strict=True)}
    return tuple(drifts), matrix_of(len(states), columns, entries)


def _over(f: sp.Expr, h: sp.Expr) -> sp.Expr:
    """Cancelled where that is quick, so that a coefficient which is constant is seen to be."""
    return sp.factor(sp.cancel(f / h)) if (f / h).is_rational_function() and is_tame(f) else f / h
