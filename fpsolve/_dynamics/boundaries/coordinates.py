"""Coordinates that send unreachable boundaries to infinity, and the equation in them.

Let each state have a coordinate s with dx/ds = h(x). By Itô's formula (K. Itô, 1951, On a formula
concerning stochastic differentials, Nagoya Mathematical Journal 3), dx = b dt + σ dW becomes

    ds = (b/h - h' |σ/h|² / 2) dt + (σ/h) dW.

The coefficients stay written in x. The quotients are cancelled in symbols, since far along an axis x rounds
to its boundary, where they would be 0/0.
"""

from __future__ import annotations

from functools import lru_cache

import sympy as sp

from fpsolve._dynamics.boundaries.feller import BoundaryKind, Row, boundaries, nearest
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.chart import Axis, AxisKind

Coefficients = tuple[tuple[sp.Expr, ...], sp.ImmutableMatrix]  # the drift and the noise


def natural_axis(problem: Problem, state: int) -> tuple[Axis, sp.Expr]:
    """The axis that sends a state's unreachable ends to infinity, and its h. A given mesh stays as it is."""
    x, start = problem.symbols[state], problem.start[problem.states[state]]
    found = () if problem.mesh else boundaries(problem)[state]
    low, high = nearest(end for end in found if end.kind == BoundaryKind.UNREACHABLE and end.value != start)
    if low and high:
        slope = (x - low.root) * (high.root - x) / (high.root - low.root)
        return Axis(AxisKind.LOGIT, low.value, high.value - low.value), slope
    if end := low or high:
        return Axis(AxisKind.LOG, end.value, -float(end.side)), x - end.root
    return Axis(), sp.S.One


def transformed(problem: Problem, slopes: tuple[sp.Expr, ...]) -> Coefficients:
    """The coefficients of the coordinates whose h are `slopes`."""
    known = tuple(
        next((each.per_capita for each in found if each.per_capita and slope == x), None)
        for x, slope, found in zip(problem.symbols, slopes, boundaries(problem), strict=True)
    )
    return _ito(problem.symbols, slopes, problem.drift, problem.noise, known)


@lru_cache(maxsize=64)
def _ito(
    states: Row, slopes: Row, drift: Row, noise: sp.ImmutableMatrix, known: tuple[Row | None, ...]
) -> Coefficients:
    """`known` has the rows whose quotients the classification has found already."""
    drifts, entries = [], []
    for x, h, b, sigma, quotients in zip(states, slopes, drift, noise.tolist(), known, strict=True):
        if h != 1:
            b, *sigma = quotients or [sp.factor(sp.cancel(f / h), deep=True) for f in (b, *sigma)]
            b -= derivative(h, x) * sp.Add(*[entry**2 for entry in sigma]) / 2
        drifts.append(b)
        entries += sigma
    return tuple(drifts), sp.ImmutableMatrix(*noise.shape, entries)
