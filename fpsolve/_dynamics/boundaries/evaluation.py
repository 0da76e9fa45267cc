"""Coefficients as functions of the natural coordinates, accurate up to a boundary.

Near an end x rounds to it or past it, where a root is undefined and a sum such as 1 - x is zero. So x is kept
inside, and each such sum is written with the gap to the end, which the axis gives exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from types import SimpleNamespace

import numpy as np
import sympy as sp

from fpsolve._arrays import ROUNDING, Array
from fpsolve._dynamics.boundaries.coordinates import Coordinate
from fpsolve._dynamics.boundaries.feller import ends, ranges
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.chart import NEAREST, Chart
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.quotients import quotient

Gap = tuple[sp.Symbol, sp.Symbol, sp.Expr, int]  # its symbol, and the state, root and side of its end


def in_natural_coordinates(
    problem: Problem,
    coordinates: Sequence[Coordinate],
    formulas: Sequence[sp.Expr],
    variables: Sequence[sp.Symbol] = (),
) -> Callable[..., Array]:
    """f(s, t), for formulas of which the last n are a drift. Further variables' values (..., k) follow t."""
    chart, n = Chart(tuple(each.axis for each in coordinates)), len(coordinates)
    own = [(i, k, end) for i, each in enumerate(coordinates) for k, end in enumerate(each.ends)]
    shifted = [(i, k, end) for i, k, end in own if end.root != 0]
    by_noise = [(i, k) for i, k, end in own if end.drift_power >= end.variance_power - 1]
    bessel = [(i, k) for i, k in by_noise if chart.axes[i].is_algebraic and not (k and chart.logarithmic[i])]
    # No identifier has these names.
    gaps = tuple((sp.Symbol(f"gap {i} {k}", positive=True), e.symbol, e.root, e.side) for i, k, e in shifted)
    names = (*problem.states, *(gap[0].name for gap in gaps), *(each.name for each in variables))
    scope = SimpleNamespace(states=names, parameters=problem.parameters, delays=())
    function = vectorised(scope, [_with_gaps(f, gaps) if gaps else f for f in formulas])
    # As in exp(x) / (1 + exp(x)). Extended precision has sixteen times the range.
    may_overflow = any(f.has(sp.exp, sp.sinh, sp.cosh) for f in formulas)
    low, high = np.outer([-1, 1], np.full(n, np.inf)) if problem.mesh else ranges(problem)
    low, high = np.nextafter(low + NEAREST, np.inf), np.nextafter(high - NEAREST, -np.inf)
    is_cut = any(
        sum(map(bool, ends(problem, i))) > len(each.ends) * (not each.axis.is_algebraic)
        for i, each in enumerate(coordinates)
    )

    def evaluated(s: Array, t: float, *further: Array) -> Array:
        x = np.clip(chart.to_user(s), low, high) if is_cut else chart.to_user(s)
        if shifted:
            distances = [abs(chart.axes[i].width) * chart.axes[i].shares(s[..., i])[k] for i, k, _ in shifted]
            x = np.concatenate([x, np.stack(distances, axis=-1)], axis=-1)
        x = np.concatenate([x, *further], axis=-1) if further else x
        values = function(x, t)
        if may_overflow and (lost := ~np.isfinite(values).all(axis=-1)).any():
            with np.errstate(over="ignore"):  # in the cast, of what is still too large
                values[lost] = function(x[lost].astype(np.longdouble), t)
        for i, k in bessel:
            # Where x is held still, the drift goes on as that of a Bessel process.
            held = chart.axes[i].held[k]
            values[..., i - n] *= held / np.clip(np.abs(s[..., i] - k), ROUNDING * held, held)
        return values

    return evaluated


@lru_cache(maxsize=20_000)
def _with_gaps(f: sp.Basic, gaps: tuple[Gap, ...]) -> sp.Basic:
    """From the leaves up, so that a sum within another is not lost in it."""
    arguments = [_with_gaps(argument, gaps) for argument in f.args]
    f = f if arguments == list(f.args) else f.func(*arguments)
    for gap, x, root, side in gaps if f.is_Add or isinstance(f, sp.log | sp.sin | sp.cos) else ():
        plain, written = f.as_independent(gap, as_Add=True)
        if plain.has(x) and (rest := quotient(plain.xreplace({x: root - side * gap}), gap, 1)) is not None:
            others = tuple(each for each in gaps if each[0] != gap)
            return written + gap * _with_gaps(rest.xreplace({gap: -side * (x - root)}), others)
    return f
