"""Paths as a smooth function of the parameters and of given noise, which a likelihood needs.

With W replaced by a broken line, Stratonovich's equation du = b dt + s ∘ dW is an ordinary one (E. Wong and
M. Zakai, On the convergence of ordinary integrals to stochastic integrals, Annals of Mathematical Statistics
36, 1965). Its drift is Itô's less ½ Σ_j (s_j·∇) s_j.

The simulator draws its own noise and picks its own steps, so it cannot serve here; that also
keeps it an independent check on a fit.
"""

from __future__ import annotations

from itertools import compress

import numpy as np
import sympy
from sympy import Expr

from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.signs import kept_signs, log_coefficients
from fpsolve._model.parse.functions import compare, where
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.chart import Axis, AxisKind, Chart
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.regions import clauses

_ROUGH = (sympy.Piecewise, sympy.sign, sympy.floor)


class Flow:
    """du = b dt + s ∘ dW, in Stratonovich's form, with u = log|x| for the states that keep their sign."""

    def __init__(self, problem: Problem) -> None:
        axes = (Axis(AxisKind.LOG, width=sign) if sign else Axis() for sign in kept_signs(problem))
        self.chart = Chart(tuple(axes))
        self._symbols = problem.symbols
        self.ito_drift, noise = log_coefficients(problem)
        self.noises = noise.shape[1]
        self._entries = sorted(noise.todok())
        drift, entries = [self._floored(b) for b in self.ito_drift], []
        for i, j in self._entries:
            slopes = [noise[k, j] * self._slope(noise[i, j], k) for k in range(len(drift))]
            drift[i] -= self._where_real(sympy.Add(*slopes), noise[i, j]) / 2
            entries.append(self._floored(noise[i, j]))
        self._coefficients = [*drift, *entries]
        self._walls = [
            [[g, *(self._slope(g, k) for k in range(len(drift)))] for g in clause]
            for condition in problem.walls.values()
            for clause in clauses(condition, problem)
        ]
        self.has_jumps = any(f.has(*_ROUGH) for f in (*self.ito_drift, *noise))

    def _slope(self, f: Expr, k: int) -> Expr:
        return derivative(f, self._symbols[k]) * (self._symbols[k] if self.chart.logarithmic[k] else 1)

    def _roots(self, f: Expr) -> list[Expr]:
        """The roots and fractional powers in f whose base a step may take below zero."""
        free = list(compress(self._symbols, ~self.chart.logarithmic))
        powers = sorted(f.atoms(sympy.Pow), key=sympy.default_sort_key)
        return [p for p in powers if not p.exp.is_Integer and free and p.base.has(*free)]

    def _floored(self, f: Expr) -> Expr:
        return f.xreplace({p: sympy.Max(p.base, 0, evaluate=False) ** p.exp for p in self._roots(f)})

    def _where_real(self, f: Expr, entry: Expr) -> Expr:
        for power in self._roots(entry):
            f = where(compare(">", power.base, sympy.S.Zero), f, sympy.S.Zero)
        return f

    def ito(self, problem: Problem, u: Array, t: Array) -> tuple[Array, Array]:
        """Itô's drift (..., states) and the noise (..., states, noises)."""
        n, x = len(self._symbols), self.chart.to_user(u)
        noise = np.zeros((*u.shape, self.noises))
        for k, value in enumerate(np.moveaxis(vectorised(problem, self._coefficients[n:])(x, t), -1, 0)):
            noise[(..., *self._entries[k])] = value
        return vectorised(problem, self.ito_drift)(x, t), noise

    def meets_an_edge(self, problem: Problem, u: Array, t: Array) -> bool:
        """Whether any of the points is behind a wall, or where a root is not real."""
        x = self.chart.to_user(u)
        bases = [-p.base for f in log_coefficients(problem)[1] for p in self._roots(f)]
        walls = vectorised(problem, list(problem.walls.values()))(x, t)
        return bool(walls.any() or (vectorised(problem, bases)(x, t) >= 0).any())

    def advance(self, problem: Problem, u: Array, t: Array, spans: Array, increments: Array) -> Array:
        """Carry u (rows, paths, states) from the times t over `spans`, by Runge and Kutta's fourth order.

        `increments` (pieces, rows, paths, noises) are those of W over equal pieces of a unit of time.
        """
        evaluate, n = vectorised(problem, self._coefficients), len(self._symbols)
        h = (spans / len(increments))[:, None]
        t = t[:, None]

        def change(point: Array, time: Array, dw: Array) -> Array:
            values = evaluate(self.chart.to_user(point), time if problem.depends_on_time else 0.0)
            totals = [values[..., i] * h for i in range(n)]
            for k, (i, j) in enumerate(self._entries):
                totals[i] += values[..., n + k] * dw[..., j]
            return np.stack(totals, axis=-1)

        for piece, unit in enumerate(increments):
            now, dw = t + piece * h, unit * np.sqrt(spans)[:, None, None]
            first = change(u, now, dw)
            second = change(u + first / 2, now + h / 2, dw)
            third = change(u + second / 2, now + h / 2, dw)
            u = u + (first + 2 * (second + third) + change(u + third, now + h, dw)) / 6
            if self._walls:
                u = self._reflected(problem, u, np.broadcast_to(t + (piece + 1) * h, u.shape[:-1]))
        # The chart holds a state still at 1e100, so a step that is unstable ends near that and not at
        # infinity.
        return np.where(abs(u) > 1e80, np.nan, u)

    def _reflected(self, problem: Problem, u: Array, t: Array) -> Array:
        """Mirror the points that are behind a wall, along the direction in which the flux is zero."""
        for clause in self._walls:
            values = np.stack(
                [vectorised(problem, piece)(self.chart.to_user(u), t) for piece in clause], axis=-2
            )
            behind = (values[..., 0] > 0).all(axis=-1)
            if behind.any():
                pieces = values[behind]
                depths = pieces[..., 0] / np.linalg.norm(pieces[..., 1:], axis=-1)
                nearest = pieces[np.arange(len(pieces)), depths.argmin(axis=1)]
                normal, noise = nearest[:, 1:], self.ito(problem, u[behind], t[behind])[1]
                along = (noise @ (noise.mT @ normal[..., None]))[..., 0]
                along = np.where((along * normal).sum(axis=1, keepdims=True) > 0, along, normal)
                u[behind] -= 2 * along * (nearest[:, 0] / (along * normal).sum(axis=1))[:, None]
        return u
