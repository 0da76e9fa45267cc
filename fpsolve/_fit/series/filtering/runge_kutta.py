"""One step of the classical Runge-Kutta method along a straight piece of noise, compiled for a pack of paths.

The rows of its table are u, the time t, the step h and the increments of W. It moves u and t.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from sympy import Expr

from fpsolve._arrays import Array
from fpsolve._fit.series.flow import Flow
from fpsolve._model.parse.namespace import TIME
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._paths.vector import elementary
from fpsolve._paths.vector.assembly import assemble
from fpsolve._paths.vector.formulas import Constants, Evaluator
from fpsolve._paths.vector.lanes import Mask, Real, Vector, all_of, along, dot, total, where
from fpsolve._paths.vector.native import Native

_WIDTH = 32  # paths side by side, which hide each other's latency


class RungeKutta:
    def __init__(self, flow: Flow) -> None:
        self._flow, self._constants, n = flow, Constants(0), len(flow.signs)
        self._rows = n + 2 + flow.noises
        u, (t, h, *dw) = [Real.row(i) for i in range(n)], [Real.row(i) for i in range(n, self._rows)]
        first = self._change(u, t, h, dw)
        second = self._change(along(u, first, 0.5), t + h * 0.5, h, dw)
        third = self._change(along(u, second, 0.5), t + h * 0.5, h, dw)
        fourth = self._change(along(u, third, 1), t + h, h, dw)
        for stage, weight in ((first, 1 / 6), (second, 1 / 3), (third, 1 / 3), (fourth, 1 / 6)):
            u = along(u, stage, weight)
        for clause in flow.walls:
            u = self._reflected(u, t + h, clause)
        text, self._lanes = assemble(dict(enumerate([*u, t + h])), Mask.of(0), _WIDTH)
        self._native = Native(text)
        self.address = self._native.address

    def table(self) -> Array:
        return np.zeros((self._rows, self._lanes))

    def constants(self, problem: Problem) -> Array:
        return vectorised(problem, self._constants.slots)(np.zeros(len(problem.states)))

    def _at(self, u: Vector, t: Real) -> Evaluator:
        states = list(zip(self._flow.symbols, self._flow.signs, u, strict=True))
        values = {x: sign * elementary.exp(own) if sign else own for x, sign, own in states}
        logs = {x: own for x, sign, own in states if sign > 0}
        return Evaluator(values | {TIME: t}, logs, self._constants)

    def _change(self, u: Vector, t: Real, h: Real, dw: Vector) -> list[Real]:
        value = self._at(u, t)
        change = [value(b) * h for b in self._flow.drift]
        for (i, j), entry in self._flow.noise.items():
            change[i] += value(entry) * dw[j]
        return change

    def _reflected(self, u: Vector, t: Real, clause: Sequence[Sequence[Expr]]) -> list[Real]:
        """Mirror the points that are behind a wall, along the direction in which the flux is zero."""
        value = self._at(u, t)
        pieces = [[value(f) for f in piece] for piece in clause]  # g and its gradient
        nearest = pieces[0]
        for piece in pieces[1:]:
            is_nearer = _depth(piece) < _depth(nearest)
            nearest = [where(is_nearer, new, old) for new, old in zip(piece, nearest, strict=True)]
        (g, *normal), noise = nearest, {place: value(f) for place, f in self._flow.noise.items()}
        across = [
            total(s * normal[i] for (i, k), s in noise.items() if k == j) for j in range(self._flow.noises)
        ]
        conormal = [total(s * across[j] for (k, j), s in noise.items() if k == i) for i in range(len(u))]
        way = [where(dot(conormal, normal) > 0, c, plain) for c, plain in zip(conormal, normal, strict=True)]
        mirrored = along(u, way, -2 * g / dot(way, normal))
        is_behind = all_of(piece[0] > 0 for piece in pieces)
        return [where(is_behind, new, old) for new, old in zip(mirrored, u, strict=True)]


def _depth(piece: Vector) -> Real:
    return piece[0] / elementary.sqrt(dot(piece[1:], piece[1:]))
