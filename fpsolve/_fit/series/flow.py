"""Paths as a smooth function of the parameters and of given noise, which a likelihood needs.

With W replaced by a broken line, Stratonovich's equation du = b dt + s ∘ dW is an ordinary one (E. Wong and
M. Zakai, On the convergence of ordinary integrals to stochastic integrals, Annals of Mathematical Statistics
36, 1965). Its drift is Itô's less ½ Σ_j (s_j·∇) s_j.

The simulator draws its own noise and picks its own steps, so it cannot serve here. The two share only the
compiler of formulas, which keeps it a check on a fit.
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
        self.symbols, self.signs = problem.symbols, kept_signs(problem)
        self.chart = Chart(tuple(Axis(AxisKind.LOG, width=sign) if sign else Axis() for sign in self.signs))
        self.ito_drift, noise = log_coefficients(problem)
        self.noises = noise.shape[1]
        self.drift = [self._floored(b) for b in self.ito_drift]
        self.noise = {place: self._floored(noise[place]) for place in sorted(noise.todok())}
        for i, j in self.noise:
            slopes = [noise[k, j] * self._slope(noise[i, j], k) for k in range(len(self.drift))]
            self.drift[i] -= self._where_real(sympy.Add(*slopes), noise[i, j]) / 2
        # For each clause of a wall, its functions g > 0 with their gradients in u.
        self.walls = [
            [[g, *(self._slope(g, k) for k in range(len(self.drift)))] for g in clause]
            for condition in problem.walls.values()
            for clause in clauses(condition, problem)
        ]
        self.has_jumps = any(f.has(*_ROUGH) for f in (*self.ito_drift, *noise))

    def _slope(self, f: Expr, k: int) -> Expr:
        return derivative(f, self.symbols[k]) * (self.symbols[k] if self.chart.logarithmic[k] else 1)

    def _roots(self, f: Expr) -> list[Expr]:
        """The roots and fractional powers in f whose base a step may take below zero."""
        free = list(compress(self.symbols, ~self.chart.logarithmic))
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
        x, noise = self.chart.to_user(u), np.zeros((*u.shape, self.noises))
        entries = np.moveaxis(vectorised(problem, self.noise.values())(x, t), -1, 0)
        for place, value in zip(self.noise, entries, strict=True):
            noise[(..., *place)] = value
        return vectorised(problem, self.ito_drift)(x, t), noise

    def meets_an_edge(self, problem: Problem, x: Array, t: Array) -> bool:
        """Whether any of the points is behind a wall, or where a root is not real."""
        bases = [-p.base for f in log_coefficients(problem)[1] for p in self._roots(f)]
        walls = vectorised(problem, list(problem.walls.values()))(x, t)
        return bool(walls.any() or (vectorised(problem, bases)(x, t) >= 0).any())
