"""Coefficients beyond the range of floating point, where the chart holds a state still.

By then each power of the state has reached its limit, but its logarithm has not, and a tail that falls as a
power of the logarithm still has mass there. The logarithm of a power is linear in the natural coordinate s,
so each logarithm in a formula goes on along its tangent.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.coordinates import Coordinate
from fpsolve._dynamics.boundaries.evaluation import in_natural_coordinates
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.chart import LARGEST_EXPONENT

_LOGARITHMS = (sp.log, sp.asinh, sp.acosh, sp.atanh)


class Continued:
    """f(s, t), for formulas of which the last n are a drift."""

    def __init__(
        self, problem: Problem, coordinates: Sequence[Coordinate], formulas: Sequence[sp.Expr]
    ) -> None:
        self._problem, self._coordinates, self._formulas = problem, coordinates, formulas
        self._held = in_natural_coordinates(problem, coordinates, formulas)
        self._logs = np.array([each.axis.is_logarithmic for each in coordinates])
        states = [x for x, is_log in zip(problem.symbols, self._logs, strict=True) if is_log]
        self.has_logarithms = bool(states) and any(
            node.has(*states) for f in formulas for node in f.atoms(*_LOGARITHMS)
        )

    def __call__(self, s: Array, t: float = 0.0, hold: float = LARGEST_EXPONENT) -> Array:
        """With the states held still from ±`hold` on."""
        if hold == LARGEST_EXPONENT and not self.has_logarithms:
            return self._held(s, t)
        held = np.where(self._logs, np.clip(s, -hold, hold), s)
        values = self._held(held, t)
        if self.has_logarithms and (far := (np.abs(s) > np.abs(held)).any(axis=-1)).any():
            continued = self._continued(held[far], t, s[far] - held[far])
            values[far] = np.where(np.isfinite(continued), continued, values[far])
        return values

    @cached_property
    def _continued(self) -> Callable[..., Array]:
        states = self._problem.symbols
        beyond = [sp.Symbol(f"beyond {i}", real=True) for i in range(len(states))]  # no identifier's name
        rows = zip(states, self._coordinates, beyond, strict=True)
        moves = {x: each.slope * distance for x, each, distance in rows if each.axis.is_logarithmic}
        formulas = [f.xreplace(_tangents(f, moves)) for f in self._formulas]
        return in_natural_coordinates(self._problem, self._coordinates, formulas, beyond)


def _tangents(f: sp.Expr, moves: dict[sp.Symbol, sp.Expr]) -> dict[sp.Expr, sp.Expr]:
    """What replaces each logarithm in f. One within another has its own tangent, and is constant in that."""
    found = {}
    for node in f.atoms(*_LOGARITHMS):
        inner = {each: sp.Dummy(real=True) for each in node.args[0].atoms(*_LOGARITHMS)}
        outer, within = node.func(node.args[0].xreplace(inner)), _tangents(node.args[0], moves)
        tangent = outer + sp.Add(*(derivative(outer, x) * move for x, move in moves.items()))
        found[node] = tangent.xreplace({dummy: within[each] for each, dummy in inner.items()})
    return found
