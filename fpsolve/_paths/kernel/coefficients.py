"""A model's coefficients and surfaces at one point of each lane, and the local time scales that they set.

    distance     g² / |σᵀ∇g|², the time in which the noise would reach the surface g = 0
    drift_rate   max_i (Σ_j |J_ij J_ji|)^½, for the drift's Jacobian J
    noise_rate   max_i Σ_k Σ_j |J_ij J_ji|, for the Jacobian J of each noise k

The products J_ij J_ji do not change with the states' units. They are a heuristic measure of stiffness.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from sympy import Expr

from fpsolve._model.problem import TIME
from fpsolve._model.symbolic.sparse import Entries
from fpsolve._paths.kernel.dynamics import Dynamics
from fpsolve._paths.vector.elementary import rough_exp, sqrt
from fpsolve._paths.vector.formulas import Constants, Evaluator
from fpsolve._paths.vector.lanes import Real, Sparse, Vector, along, at_least, at_most, dot, total, where


@dataclass(frozen=True)
class Equation:
    """The model, and what the driver supplies: each delayed state as a line through its value at `stop`."""

    dynamics: Dynamics
    constants: Constants
    noise_factor: Real
    stop: Real
    delayed: Vector
    delayed_slopes: Vector

    def to_user(self, i: int, u: Real) -> Real:
        """For the coefficients only: a path is kept in u, so the error in x does not add up."""
        sign, (low, high) = self.dynamics.signs[i], self.dynamics.bounds[i]
        x = rough_exp(u) * sign if sign else u
        x = x if low is None else at_least(x, self.constants[low])
        return x if high is None else at_most(x, self.constants[high])

    def evaluator(self, u: Sparse, x: Sparse, t: Real) -> Evaluator:
        """For formulas of these states alone."""
        symbols, signs = self.dynamics.symbols, self.dynamics.signs
        delayed = along(self.delayed, self.delayed_slopes, t - self.stop)
        values = {delay.symbol: value for delay, value in zip(self.dynamics.delays, delayed, strict=True)}
        values |= {symbols[i]: value for i, value in x.items()}
        logs = {symbols[i]: value for i, value in u.items() if signs[i] > 0}
        return Evaluator(values | {TIME: t}, logs, self.constants)


class Point:
    """Gradients are by u. The noise and the Jacobians are sparse, and cost only their entries."""

    def __init__(self, equation: Equation, u: Vector, t: Real, x: Vector | None = None) -> None:
        self.equation, self.dynamics, self.u, self.t = equation, equation.dynamics, u, t
        self.x = [equation.to_user(i, value) for i, value in enumerate(u)] if x is None else x
        self.value = equation.evaluator(dict(enumerate(u)), dict(enumerate(self.x)), t)
        signs = self.dynamics.signs
        self.slopes = [value if sign else Real.of(1) for value, sign in zip(self.x, signs, strict=True)]

    def at(self, u: Vector, t: Real, x: Vector | None = None) -> Point:
        return Point(self.equation, u, t, x)

    def moved(self, direction: Vector, length: Real | float, t: Real | None = None) -> Point:
        u = along(self.u, direction, length)
        return self.at(u, self.t if t is None else t, [self._x_for(i, new) for i, new in enumerate(u)])

    def _x_for(self, i: int, u: Real) -> Real:
        """A state that did not move keeps its x, which saves an exponential."""
        return self.x[i] if u is self.u[i] else self.equation.to_user(i, u)

    @functools.cached_property
    def drift(self) -> list[Real]:
        return [self.value(entry) for entry in self.dynamics.drift]

    def _column(self, k: int, value: Evaluator) -> Sparse:
        return {i: value(f) * self.equation.noise_factor for i, f in self.dynamics.entries[k].items()}

    @functools.cached_property
    def columns(self) -> list[Sparse]:
        return [self._column(k, self.value) for k in range(len(self.dynamics.columns))]

    @functools.cached_property
    def rows(self) -> list[Sparse]:
        """For each state, its entries in the columns."""
        return [{k: self.columns[k][i] for k in row} for i, row in enumerate(self.dynamics.noise_rows)]

    def column_beside(self, k: int, direction: Sparse, length: Real) -> Sparse:
        """A column of the noise at u + direction × length."""
        needed = self.dynamics.states_in(*self.dynamics.entries[k].values())
        u = {i: self.u[i] + direction[i] * length if i in direction else self.u[i] for i in needed}
        x = {i: self._x_for(i, new) for i, new in u.items()}
        return self._column(k, self.equation.evaluator(u, x, self.t))

    def combined(self, weights: Vector) -> list[Real]:
        """The noise matrix times a vector."""
        return [total(entry * weights[k] for k, entry in row.items()) for row in self.rows]

    def shocks(self, normal: Vector) -> list[Real]:
        """A vector times the noise matrix."""
        return [total(normal[i] * entry for i, entry in column.items()) for column in self.columns]

    def variance(self, i: int) -> Real:
        return total(entry * entry for entry in self.rows[i].values())

    def slope(self, formula: Expr, i: int) -> Real:
        return self.value(self.dynamics.derivative(formula, i))

    def gradient(self, formula: Expr) -> list[Real]:
        slopes = [Real.of(0)] * len(self.u)
        for i in self.dynamics.states_in(formula):
            slopes[i] = self.slope(formula, i)
        return slopes

    def bend(self, g: Expr) -> Real:
        """The size of the drift that Itô's formula adds to g, along the axes; zero for a plane."""
        by, states = self.dynamics.derivative, self.dynamics.states_in(g)
        return total(abs(self.slope(by(g, i), i)) * self.variance(i) for i in states)

    def distance(self, g: Expr) -> Real:
        """The time in which the noise alone would reach the surface g = 0, were it flat."""
        normal, noises = self.gradient(g), {k for i in self.dynamics.states_in(g) for k in self.rows[i]}
        shocks = [total(normal[i] * entry for i, entry in self.columns[k].items()) for k in sorted(noises)]
        return self.value(g) * self.value(g) / dot(shocks, shocks)

    def drift_rate(self) -> Real:
        """How fast the drift changes along a path, in a norm of its Jacobian that units do not alter."""
        square = _largest(self._loops(dict(enumerate(self.dynamics.drift))).values())
        return sqrt(where(square < math.inf, square, 0))  # a root's slope is infinite on its bound

    def noise_rate(self) -> Real:
        """How fast the noise changes along a path; zero for a state that is absorbed."""
        loops = [self._loops(column) for column in self.dynamics.entries]
        rates = [total(loops[k][i] for k in row) for i, row in enumerate(self.dynamics.noise_rows)]
        for i, bounds in enumerate(self.dynamics.bounds):
            if bounds != (None, None):
                activity = total(map(abs, [self.drift[i], *self.rows[i].values()]))
                rates[i] = where(activity > 0, rates[i], 0)
        return _largest(rates)

    def _loops(self, vector: Entries) -> Sparse:
        """For each i, the sum over j of |J_ij J_ji|. Equal terms, as in a mean field, are added at once."""
        needs = {i: set(self.dynamics.states_in(entry)) for i, entry in vector.items()}

        @functools.cache
        def size(forth: Real, back: Real) -> Real:
            return abs(forth * back)

        def loops(i: int) -> Real:
            pairs = (sorted((i, j)) for j in sorted(needs[i]) if i in needs.get(j, ()))
            terms = Counter(size(self.slope(vector[a], b), self.slope(vector[b], a)) for a, b in pairs)
            return total(term * count for term, count in terms.items())

        return {i: loops(i) for i in vector}


def _largest(rates: Iterable[Real]) -> Real:
    return functools.reduce(
        at_least, [rate for rate in dict.fromkeys(rates) if rate.constant != 0], Real.of(0)
    )
