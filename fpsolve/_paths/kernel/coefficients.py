"""A model's coefficients and surfaces at one point of each lane, and the local time scales that they set.

    distance     g² / |σᵀ∇g|², the time in which the noise would reach the surface g = 0
    drift_rate   max_i (Σ_j |J_ij J_ji|)^½, for the drift's Jacobian J
    noise_rate   max_i Σ_k Σ_j |J_ij J_ji|, for the Jacobian J of each noise k

The products J_ij J_ji do not change with the states' units. They are a heuristic measure of stiffness.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from sympy import Expr

from fpsolve._model.problem import TIME
from fpsolve._paths.kernel.dynamics import Dynamics
from fpsolve._paths.vector.elementary import rough_exp, sqrt
from fpsolve._paths.vector.formulas import Constants, Evaluator
from fpsolve._paths.vector.lanes import Real, Vector, along, at_least, at_most, dot, total, where


@dataclass(frozen=True)
class Equation:
    """The model, and what the driver supplies: each delayed state as a line through its value at `stop`."""

    dynamics: Dynamics
    constants: Constants
    noise_factor: Real
    stop: Real
    delayed: Vector
    delayed_slopes: Vector

    def to_user(self, u: Vector) -> list[Real]:
        """For the coefficients only: a path is kept in u, so the error in x does not add up."""
        x = []
        for value, sign, (low, high) in zip(u, self.dynamics.signs, self.dynamics.bounds, strict=True):
            value = rough_exp(value) * sign if sign else value
            value = value if low is None else at_least(value, self.constants[low])
            x.append(value if high is None else at_most(value, self.constants[high]))
        return x


class Point:
    """Gradients are by u."""

    def __init__(self, equation: Equation, u: Vector, t: Real, x: Vector | None = None) -> None:
        self.equation, self.dynamics, self.u, self.t = equation, equation.dynamics, u, t
        self.x = equation.to_user(u) if x is None else x
        symbols, signs = self.dynamics.symbols, self.dynamics.signs
        delayed = along(equation.delayed, equation.delayed_slopes, t - equation.stop)
        values = {delay.symbol: value for delay, value in zip(self.dynamics.delays, delayed, strict=True)}
        values |= dict(zip(symbols, self.x, strict=True))
        logs = {symbol: value for symbol, value, sign in zip(symbols, u, signs, strict=True) if sign > 0}
        self.value = Evaluator(values | {TIME: t}, logs, equation.constants)
        self.slopes = [value if sign else Real.of(1) for value, sign in zip(self.x, signs, strict=True)]

    def at(self, u: Vector, t: Real, x: Vector | None = None) -> Point:
        return Point(self.equation, u, t, x)

    def moved(self, direction: Vector, length: Real | float, t: Real | None = None) -> Point:
        u = along(self.u, direction, length)
        # A state that did not move keeps its x, which saves an exponential.
        x = [self.x[i] if u[i] is self.u[i] else new for i, new in enumerate(self.equation.to_user(u))]
        return self.at(u, self.t if t is None else t, x)

    @functools.cached_property
    def drift(self) -> list[Real]:
        return [self.value(entry) for entry in self.dynamics.drift]

    def column(self, k: int) -> list[Real]:
        return [self.value(entry) * self.equation.noise_factor for entry in self.dynamics.columns[k]]

    @functools.cached_property
    def columns(self) -> list[list[Real]]:
        return [self.column(k) for k in range(len(self.dynamics.columns))]

    def combined(self, weights: Vector) -> list[Real]:
        """The noise matrix times a vector."""
        return [dot([column[i] for column in self.columns], weights) for i in range(len(self.u))]

    def gradient(self, formula: Expr) -> list[Real]:
        return [self.value(self.dynamics.derivative(formula, i)) for i in range(len(self.u))]

    def bend(self, g: Expr) -> Real:
        """The size of the drift that Itô's formula adds to g, along the axes; zero for a plane."""
        by, states = self.dynamics.derivative, range(len(self.u))
        variances = [total(column[i] * column[i] for column in self.columns) for i in states]
        return dot([abs(self.value(by(by(g, i), i))) for i in states], variances)

    def distance(self, g: Expr) -> Real:
        """The time in which the noise alone would reach the surface g = 0, were it flat."""
        normal = self.gradient(g)
        shocks = [dot(normal, column) for column in self.columns]
        return self.value(g) * self.value(g) / dot(shocks, shocks)

    def drift_rate(self) -> Real:
        """How fast the drift changes along a path, in a norm of its Jacobian that units do not alter."""
        square = _largest(self._loops(self.dynamics.drift))
        return sqrt(where(square < math.inf, square, 0))  # a root's slope is infinite on its bound

    def noise_rate(self) -> Real:
        """How fast the noise changes along a path; zero for a state that is absorbed."""
        loops = [self._loops(column) for column in self.dynamics.columns]
        rates = [total(loop[i] for loop in loops) for i in range(len(self.u))]
        for i, bounds in enumerate(self.dynamics.bounds):
            if bounds != (None, None):
                activity = total(abs(vector[i]) for vector in [self.drift, *self.columns])
                rates[i] = where(activity > 0, rates[i], 0)
        return _largest(rates)

    def _loops(self, vector: Sequence[Expr]) -> list[Real]:
        """For each i, the sum over j of |J_ij J_ji|."""
        jacobian = [self.gradient(entry) for entry in vector]
        states = range(len(vector))
        return [
            total(abs(jacobian[min(i, j)][max(i, j)] * jacobian[max(i, j)][min(i, j)]) for j in states)
            for i in states
        ]


def _largest(rates: Vector) -> Real:
    return functools.reduce(at_least, [rate for rate in rates if rate.constant != 0], Real.of(0))
